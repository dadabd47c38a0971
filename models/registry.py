"""Every model by name. A module is imported only when its model is asked for, to keep the agent small."""

from importlib import import_module
from typing import NamedTuple

from idlecast.models.contract import Kind, Model


class Entry(NamedTuple):
    name: str
    kind: Kind
    target: str
    summary: str


ENTRIES = (
    Entry("auto", "state", "auto.survival.model:Availability", "the default: next hour, survival and safe time"),
    Entry("auto", "outlook", "auto.outlook:Outlook", "the default: idle fraction for each of 48 hours"),
    Entry("auto", "load", "auto.load.ensemble:LoadMix", "the default: an adaptive mix of load predictors"),
    Entry("ps", "state", "sekma.ps:PS", "Sekma's complete system: the selector, then RDW for partial hours"),
    Entry("selector", "state", "sekma.selector:Selector", "TDEW or TRF, chosen by the host's mean interval lengths"),
    Entry("sc", "state", "sekma.sc:SC", "saturating counter"),
    Entry("trf", "state", "sekma.trf:TRF", "transitions of recent hours, the freshest weighing most"),
    Entry("tde", "state", "sekma.tde:TDE", "transitions at this hour on past days"),
    Entry("tdew", "state", "sekma.tdew:TDEW", "transitions at this hour on past days of the same type"),
    Entry("tw", "state", "sekma.tw:TW", "transitions at this hour of past weeks"),
    Entry("last", "state", "baselines.last:Last", "repeats the last hour"),
    Entry("tendency", "state", "sekma.tendency:Tendency", "continues the latest rise or fall"),
    Entry("ar-hourly", "state", "sekma.ar:HourlyAR", "AR over recent hours"),
    Entry("ar-daily", "state", "sekma.ar:DailyAR", "AR over the same hour of past days"),
    Entry("ar-weekly", "state", "sekma.ar:WeeklyAR", "AR over the same hour of past weeks"),
    Entry("var-hourly", "state", "sekma.var:HourlyVAR", "VAR over recent hours"),
    Entry("var-daily", "state", "sekma.var:DailyVAR", "VAR over the same hour of past days"),
    Entry("var-weekly", "state", "sekma.var:WeeklyVAR", "VAR over the same hour of past weeks"),
    Entry("rdw", "state", "sekma.rdw:RDW", "the first accepted VAR of recent, daily and weekly, else tendency"),
    Entry("binomial", "state", "brevik.binomial:Binomial", "Brevik's binomial bound as the safe time"),
    Entry("resample", "state", "brevik.resample:Resample", "Brevik's resampling bound as the safe time"),
    Entry("weibull", "state", "brevik.weibull:Weibull", "Brevik's Weibull bound as the safe time"),
    Entry("by-age", "state", "baselines.by_age:ByAge", "empirical survival, given the spell's age"),
    Entry("now", "state", "baselines.now:NowHolds", "assumes that the present state holds"),
    Entry("ten-day", "state", "baselines.ten_day:TenDay", "BOINC's ten-day average of the idle fraction"),
    Entry("ten-day", "outlook", "baselines.ten_day:TenDayOutlook", "that average, for every hour ahead"),
    Entry("last-week", "outlook", "baselines.last_week:LastWeek", "the same hour of last week"),
    Entry("last", "load", "baselines.last:LastLoad", "repeats the last five minutes"),
    Entry("ar16", "load", "load.ar16:AR16", "Dinda's AR(16), refitted daily on a week"),
    Entry("nws", "load", "load.nws:NWS", "the Network Weather Service family, selected by running error"),
    Entry("hmodel", "load", "load.hmodel:HModel", "Yuan's hybrid of filters, AR and a confidence interval"),
    Entry("ahmodel", "load", "load.ahmodel:AHModel", "HModel with its history window retuned as it runs"),
    Entry("anfis", "load", "load.anfis:ANFIS", "Bey's subtractive clustering with an ANFIS for each cluster"),
)


def names(kind: Kind) -> list[str]:
    return [entry.name for entry in ENTRIES if entry.kind == kind]


def get_model(name: str, kind: Kind) -> Model:
    for entry in ENTRIES:
        if (entry.name, entry.kind) == (name, kind):
            module, _, cls = entry.target.partition(":")
            model: Model = getattr(import_module(f"idlecast.models.{module}"), cls)()
            return model
    raise ValueError(f"there is no {kind} model {name!r}; choose from {', '.join(names(kind))}")
