import datetime
import zoneinfo

import pandas as pd
import pytest
import pytz
from dateutil import tz

from cosreg import InputError
from cosreg.models.columns.zones import zone_from, zone_name


class Unnamed(datetime.tzinfo):
    def utcoffset(self, moment):
        return zoneinfo.ZoneInfo("Australia/Lord_Howe").utcoffset(moment)

    def fromutc(self, moment):
        there = moment.replace(tzinfo=datetime.UTC).astimezone(tz.gettz("Australia/Lord_Howe"))
        return there.replace(tzinfo=self)


@pytest.mark.parametrize(
    "zone",
    [
        zoneinfo.ZoneInfo("America/St_Johns"),
        pytz.timezone("Europe/Warsaw"),
        pytz.utc,
        pytz.FixedOffset(-90),
        tz.gettz("Europe/London"),
        tz.tzutc(),
        tz.tzlocal(),
        tz.tzoffset("NST", -12600),
        datetime.timezone(datetime.timedelta(hours=2), "CEST"),
        datetime.timezone(datetime.timedelta(hours=1), "CET"),
        datetime.timezone(datetime.timedelta(seconds=-3725)),
        Unnamed(),
    ],
)
def test_a_zone_keeps_its_clocks_through_its_name(zone):
    again = zone_from(zone_name(zone))
    for moment in pd.date_range("1995", "2030", freq="97D", tz="UTC").to_pydatetime():
        assert moment.astimezone(again).utcoffset() == moment.astimezone(zone).utcoffset()


@pytest.mark.parametrize("name", ["Mars/Olympus", "../zoneinfo/UTC", ""])
def test_an_unknown_name_is_refused(name):
    with pytest.raises(InputError, match="not known"):
        zone_from(name)
