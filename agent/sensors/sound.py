"""Whether a sound card is playing: the one sign of a film or a call that even a sandbox can always see."""

from idlecast.agent.sensors.contract import NoData, PresenceSensor
from idlecast.agent.sensors.linux.files import read_text


class SoundSensor(PresenceSensor):
    name = "sound"
    reason = "sound is playing"

    def is_enabled(self) -> bool:
        return self.settings.busy_on_sound

    def is_busy(self) -> bool:
        streams = list((self.context.root / "proc/asound").glob("card[0-9]*/pcm*p/sub*/status"))
        if not streams:
            raise NoData("finds no ALSA sound card; set busy_on_sound = false")
        return any(read_text(str(stream)).startswith("state: RUNNING") for stream in streams)
