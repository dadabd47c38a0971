def test_playing_counts_when_asked_for_and_recording_does_not(tree):
    playback, capture = (f"proc/asound/card0/pcm0{kind}/sub0/status" for kind in "pc")
    tree.start(busy_on_sound=True)
    assert tree.live() == "idle" and "no ALSA sound card" in tree.report.problems[0]
    tree.write({playback: "closed\n", capture: "state: RUNNING\n"})
    assert (tree.live(), tree.report.problems) == ("idle", ())
    tree.write({playback: "state: RUNNING\nowner_pid   : 812\n"})
    assert (tree.live(), tree.report.reason) == ("busy", "sound is playing")
