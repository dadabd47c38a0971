from tests.support.processes import run
from tests.support.waiting import free_port


def test_it_states_the_rule_and_names_a_guest_user_who_does_not_exist(tmp_path):
    flags = ["--data-dir", tmp_path, "--broker", f"mqtt://127.0.0.1:{free_port()}"]
    printed = run("doctor", *flags, status=1, policy="lab", guest_users="no-such-user").stdout
    assert "policy lab" in printed and "while anyone is logged in at the machine" in printed
    assert "fix   sensors    the guest work sensor finds no user 'no-such-user'" in printed
