"""The idle rule by which a command turns a trace's load into states."""

from collections.abc import Callable

import click

from idlecast.models.idle_rule import POLICY_RULES, IdleRule, Policy

policy_option = click.option(
    "--policy",
    "trace_policy",
    type=click.Choice(list(POLICY_RULES), case_sensitive=False),
    help="The policy whose limits turn load into states.  [default: cpu; for import, the agent's]",
)
host_cpus_option = click.option(
    "--host-cpus",
    "trace_host_cpus",
    type=click.IntRange(1, 65536),
    metavar="N",
    help="Each host's logical CPUs, for a limit in cores.  [default: --cores; for import, this machine's]",
)


def trace_rule(
    policy: Policy | None, busy_above_percent: float | None, cpu_count: float | None, notify: Callable[[str], None]
) -> IdleRule:
    rule = POLICY_RULES[policy or "cpu"]
    if busy_above_percent is not None:
        rule = rule.above(busy_above_percent)
    if cpu_count:
        return rule.on_cpus(cpu_count)
    if rule.busy_above_cores and click.get_current_context().info_name != "import":  # which knows this machine's
        notify(f"the limit of {rule.busy_above_cores:g} cores applies only if the hosts' CPUs are known (--host-cpus)")
    return rule
