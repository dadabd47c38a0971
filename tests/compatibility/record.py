"""Records a release's public surface from its own code: `python -m tests.compatibility.record VERSION`."""

import re
import sys
import tempfile
from pathlib import Path

from tests.compatibility.surface import observe, recorded_path
from tests.compatibility.versions import RELEASES, released


def documented_settings(version):
    names = re.findall(r"^\| (`\w+`(?:, `\w+`)*) \|", (version.source / "docs/settings.md").read_text(), re.M)
    return set(re.findall(r"\w+", " ".join(names)))


def main():
    if len(sys.argv) != 2 or sys.argv[1] not in RELEASES:
        sys.exit(f"name one release of releases.toml: {', '.join(RELEASES)}")
    version = released(sys.argv[1])
    with tempfile.TemporaryDirectory() as folder:
        facts = observe(version, Path(folder))
    accepted = {fact.split()[1] for fact in facts if fact.startswith("settings: ")}
    if missing := documented_settings(version) - accepted:
        sys.exit(f"give every-setting.toml a valid value for: {', '.join(sorted(missing))}")
    recorded_path(sys.argv[1]).write_text("".join(f"{fact}\n" for fact in sorted(facts)))


if __name__ == "__main__":
    main()
