"""Finds models by name. There is no list: a model is any class under this package that sets `name`.

So that the agent imports only what it uses, a model's file is named for it. `by-age` is in `by_age.py`, a family
such as `ar-daily` and `ar-weekly` may share `ar.py`, and a large model has a folder, as `auto` does.
"""

import inspect
import pkgutil
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple, get_args

from idlecast import models
from idlecast.models.contract import Kind, Model

KINDS: tuple[Kind, ...] = get_args(Kind)


class Entry(NamedTuple):
    name: str
    kind: Kind
    summary: str


def _module_names() -> list[str]:
    return [module.name for module in pkgutil.walk_packages(models.__path__, f"{models.__name__}.")]


def _models_in(module_names: Iterable[str]) -> Iterator[type[Model[Any]]]:
    """Imports each module only when it is reached."""
    for module_name in module_names:
        for value in list(vars(import_module(module_name)).values()):
            defined_here = inspect.isclass(value) and value.__module__ == module_name
            if defined_here and issubclass(value, Model) and "name" in vars(value):
                yield value


def _modules_named_for(name: str, kind: Kind) -> list[str]:
    """By the whole name, then by its first word. Those in a `load` folder come last, unless that is the kind."""
    module_names = _module_names()
    stems = (name.replace("-", "_"), name.partition("-")[0])
    matches = [module for stem in stems for module in module_names if stem in module.split(".")]
    return sorted(matches, key=lambda module: ("load" in module.split(".")) != (kind == "load"))


@cache
def find_model(name: str, kind: Kind) -> type[Model[Any]] | None:
    """The registered class. Only if its file is named otherwise, or there is none, is every model imported."""
    for model in _models_in([*_modules_named_for(name, kind), *_module_names()]):
        if model.name == name and model.kind == kind:
            return model
    return None


def entries() -> list[Entry]:
    """Every registered model, by kind and then by family. This imports them all, so the agent does without it."""
    found = [Entry(model.name, model.kind, model.summary) for model in _models_in(_module_names())]
    return sorted(found, key=lambda entry: KINDS.index(entry.kind))


def names(kind: Kind) -> list[str]:
    return [entry.name for entry in entries() if entry.kind == kind]


def get_model(name: str, kind: Kind) -> Model[Any]:
    """A registered model, or a researcher's own if `name` is `package.module:Class`."""
    if ":" in name:
        model = import_model(name)
        if model.kind != kind:
            raise ValueError(f"{name} is of the kind {model.kind!r}, and this needs a model of the kind {kind!r}")
        return model
    registered = find_model(name, kind)
    if registered is None:
        choices = ", ".join(names(kind))
        raise ValueError(f"there is no {kind} model {name!r}; choose from {choices}, or give package.module:Class")
    return registered()


def import_model(target: str) -> Model[Any]:
    """An instance of the `Model` subclass at `package.module:Class`, of whichever kind."""
    module_name, _, class_name = target.partition(":")
    if not all(part.isidentifier() for part in (*module_name.split("."), class_name)):
        raise ValueError(f"{target!r} is not of the form package.module:Class; name a module, not a file")
    try:
        module = import_module(module_name)
    except ImportError as error:
        raise ValueError(f"cannot import {module_name} ({error}); install it, or add it to PYTHONPATH") from error
    except Exception as error:
        raise ValueError(f"importing {module_name} raised {error!r}; fix that first") from error

    model_class = getattr(module, class_name, None)
    if model_class is None:
        raise ValueError(f"{module_name} has no {class_name}; check the class's name")
    if not (inspect.isclass(model_class) and issubclass(model_class, Model)):
        raise ValueError(f"{target} is not a model; make it a subclass of idlecast.models.contract.Model")
    if inspect.isabstract(model_class):
        raise ValueError(f"{target} is incomplete; give it {', '.join(sorted(model_class.__abstractmethods__))}")
    try:
        model: Model[Any] = model_class()
    except Exception as error:
        raise ValueError(f"{class_name}() raised {error!r}; a model must be made without arguments") from error

    if getattr(model, "kind", None) not in KINDS:
        raise ValueError(f"{target} needs a `kind`; set it to one of {', '.join(KINDS)}")
    if not hasattr(model, "window_s"):
        raise ValueError(f"{target} needs a `window_s`; set it to the seconds of history that it reads")
    return model
