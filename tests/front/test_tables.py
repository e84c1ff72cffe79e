import numpy as np
import openpyxl
import pandas as pd
import pytest

from cosreg import CosregWarning, InputError
from cosreg.command.reading.tables import Dialect, read_table
from cosreg.models.formula.aliases import mentions

CLEAN = "day,größe,g\n2024-01-13,1234.5,None\n2024-02-01,-0.25,é\n2024-03-02,,é\n"
EUROPEAN = "day;größe;g\n13.01.2024;1.234,5;None\n01.02.2024;-0,25;é\n02.03.2024;#N/A;é\n"
AMERICAN = 'day,größe,g\n1/13/24,"$1,234.50",None\n2/1/24,(0.25),é\n3/2/24,n/a,é\n'


@pytest.fixture
def read(tmp_path):
    def read(content, fitted=None, **dialect):
        path = tmp_path / "table"
        if callable(content):
            with path.open("wb") as file:
                content(file)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(
            str(path), mentions("größe ~ s(day) + g"), Dialect(**dialect), fitted=fitted
        )

    return read


def assert_clean(table):
    assert list(table["day"]) == list(pd.to_datetime(["2024-01-13", "2024-02-01", "2024-03-02"]))
    assert table["größe"].fillna(9).tolist() == [1234.5, -0.25, 9]
    assert table["g"].tolist() == ["None", "é", "é"]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        EUROPEAN,
        AMERICAN,
        "sep=;\r\n" + EUROPEAN.replace("\n", "\r\n"),
        "Results, spring,\n,,\n" + CLEAN.replace("é\n", "é\n\n,,\n"),
        CLEAN.replace(",", " , ").replace("\n", "\r"),
        CLEAN.replace("2024-01-13", "13 Jan 2024").replace("2024-02-01", '"February 1, 2024"'),
        *(
            CLEAN.replace(",", "\t").encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")
        ),
    ],
)
def test_an_ordinary_file_gives_the_clean_table(read, content):
    assert_clean(read(content))


def test_workbooks_and_parquet_give_the_clean_table(read):
    table = read(CLEAN)

    def two_sheets(file):
        with pd.ExcelWriter(file) as book:
            for name in ("2023", "2024"):
                table.to_excel(book, sheet_name=name, startrow=2, startcol=1, index=False)

    assert_clean(read(table.set_index("day").to_parquet))
    assert_clean(read(two_sheets, sheet="2024"))
    with pytest.raises(InputError, match="--sheet"):
        read(two_sheets)


@pytest.mark.parametrize(
    ("content", "message"),
    [(EUROPEAN.encode("cp1252"), "Windows-1252"), (CLEAN + "Total,1234.25,\n", "Line 5")],
)
def test_a_guess_is_announced(read, content, message):
    with pytest.warns(CosregWarning, match=message):
        assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("day\n01/02/2024\n", "line 2.*--dates", {"dates": "dmy"}, pd.Timestamp("2024-02-01")),
        ("day\n23-01-08\n23-01-09\n", "line 2.*ymd", {"dates": "ymd"}, pd.Timestamp("2023-01-08")),
        ("größe;g\n1.234;a\n", "line 2.*--decimal", {"decimal": ","}, 1234),
        ("größe\tg\n1,234\ta\n", "line 2.*--decimal", {"decimal": ","}, 1.234),
    ],
)
def test_an_ambiguous_file_asks_for_the_option_that_settles_it(
    read, content, message, option, value
):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **option).iloc[0, 0] == value


def test_unused_columns_are_not_read_and_stray_cells_are_refused(read):
    assert read("größe,when\n1,01/02/2024\n")["when"].tolist() == ["01/02/2024"]
    with pytest.raises(InputError, match="Line 3.*3 cells"):
        read("größe,g\n1,a\n2,5,b\n")


def test_row_names_without_a_heading_are_left_out(read):
    header, *rows = CLEAN.replace(",", "\t").splitlines()
    assert_clean(read("\n".join([header, *(f'"{k}"\t{row}' for k, row in enumerate(rows))])))


def test_months_are_dates_and_seasons_are_not(read):
    assert read("day\n2020-01\n2020-02\n")["day"].dt.month.tolist() == [1, 2]
    assert read("day\n2008-09\n2009-10\n")["day"].tolist() == ["2008-09", "2009-10"]


def workbook(*rows, merge=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if merge:
        book.active.merge_cells(merge)
    return book.save


@pytest.mark.parametrize("dialect", [{}, {"decimal": ","}])
def test_a_stored_number_is_never_guessed(read, dialect):
    rows = [["größe", "other"], [1.234, "0,5"], [2.345, "1,5"], [3.125, "2,5"]]
    assert read(workbook(*rows), **dialect)["größe"].tolist() == [1.234, 2.345, 3.125]
    mixed = read(workbook(*rows, ["0,5", "1"], ["1.234", "1"]), **dialect)
    assert mixed["größe"].tolist() == [1.234, 2.345, 3.125, 0.5, 1234]


@pytest.mark.parametrize("form", ["15/03/{}", "15-Mar-{}", "15 March {} 00:00", "15MAR{}"])
def test_two_digit_years_stay_together(read, form):
    def years(*written, **options):
        return read(column("day", map(form.format, written)), **options)["day"].dt.year.tolist()

    assert years("70", "99", "25") == [1970, 1999, 2025]
    for expected in [1945, 1968, 1969, 1995], [1932, 1950, 1970, 1990, 2005], [1950], [2024, 2040]:
        with pytest.warns(CosregWarning, match=f"'day' were read as {expected[0]} to"):
            assert years(*(str(year)[2:] for year in expected)) == expected
    births = pd.DataFrame({"day": pd.to_datetime(["1922-01-01", "1995-01-01"])})
    assert years("25", fitted=births, dates="dmy") == [1925]


def column(name, cells):
    return f"{name};g\n" + "".join(f"{cell};a\n" for cell in cells)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    ("form", "step"),
    [
        *(
            (form, "MS")
            for form in ("%b-%y", "%B %y", "%m/%Y", "%m.%Y", "%Y/%m", "%Y年%m月", "%YM%m")
        ),
        *((form, "D") for form in ("%d. %m. %Y", "%Y. %m. %d.", "%Y年%m月%d日", "%Y년 %m월 %d일")),
        *((form, "D") for form in ("%y-%m-%d", "%y/%m/%d %H:%M", "%d-%m-%y", "%m/%d/%y")),
        *((form, "D") for form in ("%y-%b-%d", "%d-%b-%y")),
        ("%d/%m/%y", "ME"),
    ],
)
def test_everyday_spellings_of_dates(read, form, step, shuffled):
    dates = pd.Series(pd.date_range("2019-01-01", periods=60, freq=step))
    dates = dates.sample(frac=1, random_state=0) if shuffled else dates
    assert list(read(column("day", dates.dt.strftime(form)))["day"]) == list(dates)


def test_quarters_are_dates_and_days_without_a_year_are_not(read):
    assert read(column("day", ["2023Q2", "Q4 2023"]))["day"].dt.month.tolist() == [4, 10]
    days = ["Jan-30", "Jan-31", "Feb-01", "Feb-02", "Feb-03"]
    with pytest.warns(CosregWarning, match="a day or a year"):
        assert read(column("day", days))["day"].tolist() == days


@pytest.mark.parametrize("order", ["dmy", "mdy", "ymd"])
def test_a_month_and_its_year_do_not_depend_on_the_order_of_other_dates(read, order):
    found = read(column("day", ["Jan-23", "Feb-23"]), dates=order)["day"]
    assert list(found) == list(pd.to_datetime(["2023-01-01", "2023-02-01"]))


def test_the_order_of_the_rows_shows_where_the_year_is(read):
    months = pd.date_range("2014-01-01", periods=40, freq="MS") + pd.Timedelta(days=14)
    for form in "%d/%m/%y", "%y-%m-%d":
        assert list(read(column("day", months.strftime(form)))["day"]) == list(months)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["12.50 kr", "1 200 kr", "-3 kr."], [12.5, 1200, -3]),
        (["CHF 12.50", "CHF1'200.00", "CHF -3", "CHF 7.-", "(CHF 2)"], [12.5, 1200, -3, 7, -2]),
        (["12,50 zł", "7,- zł", "4"], [12.5, 7, 4]),
        (["R$ 1.200,50"], [1200.5]),
        (["12%", "0.5", "0"], [0.12, 0.5, 0]),
        (["CAD1", "CAD2"], ["CAD1", "CAD2"]),
    ],
)
def test_amounts_of_money(read, cells, expected):
    assert read(column("größe", cells))["größe"].tolist() == expected


@pytest.mark.parametrize("cells", [["$5", "€5"], ["5 SEK", "5 NOK"], ["12%", "12"]])
def test_two_units_in_one_column_are_refused(read, cells):
    with pytest.raises(InputError, match="line 2.*line 3.*one unit"):
        read(column("größe", cells))


def shops(rows=24):
    rng = np.random.default_rng(0)
    numbers = {"größe": rng.integers(10, 300, rows), "sales": rng.gamma(3, 90, rows).round(2)}
    return pd.DataFrame({"g": [f"s{k}" for k in range(rows)], **numbers})


def summary(table, label, how="sum"):
    return table[["größe", "sales"]].agg([how]).round(2).assign(g=label)


LAYOUTS = {
    "no label": lambda t: [t, summary(t, None)],
    "any label": lambda t: [t, summary(t, "Kokku")],
    "leading": lambda t: [summary(t, "Whole country"), t],
    "mean": lambda t: [t, summary(t, None), summary(t, None, "mean")],
    "mixed": lambda t: [t, summary(t, "All shops").assign(größe=17)],
    "subtotals": lambda t: [
        *(t[:9], summary(t[:9], "North Total"), t[9:10], summary(t[9:10], "East Total")),
        *(t[10:], summary(t[10:], "South Total"), summary(t, "Gesamtergebnis")),
    ],
    "headings": lambda t: [summary(t[:9], None), t[:9], summary(t[9:], None), t[9:]],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("writer", "options"),
    [("to_csv", {"sep": ";", "decimal": ","}), ("to_excel", {}), ("to_parquet", {})],
)
def test_totals_are_left_out(read, layout, writer, options):
    table = pd.concat(LAYOUTS[layout](shops()))[list(shops())]
    with pytest.warns(CosregWarning, match="total or mean"):
        found = read(lambda file: getattr(table, writer)(file, index=False, **options))
    assert found["größe"].tolist() == shops()["größe"].tolist()


def test_odd_columns_do_not_upset_the_search_for_totals(read):
    odd = {"a": [[1], [2]], "b": [b"\xff", None], "g": pd.Categorical(["x", None])}
    assert len(read(pd.DataFrame(odd).to_parquet)) == 2


def test_closing_statistics_are_left_out(read):
    table = shops()
    rows = [summary(table, how, how) for how in ("count", "mean", "std", "min", "max")]
    with pytest.warns(CosregWarning, match="note or total"):
        assert len(read(pd.concat([table, *rows]).to_csv(index=False))) == len(table)


@pytest.mark.parametrize(
    "table",
    [
        shops().assign(g=["All", "Some", "Total Wine", None] * 6),
        shops().assign(größe=2 ** np.arange(24)),
        shops(9).assign(größe=[100, 900] * 4 + [500], time=[2.5, 2.5, 9, 9] * 2 + [5.75]),
        pd.DataFrame({"größe": [1, 1, 0, 2, 4]}),
        pd.DataFrame({"größe": [0] * 9, "g": "Total Wine"}),
    ],
)
def test_rows_that_only_resemble_totals_stay(read, table):
    assert len(read(table.to_csv(index=False))) == len(table)


def test_a_workbook_says_why_cells_are_empty(read):
    with pytest.raises(InputError, match="'größe', line 3 holds a formula with no stored value"):
        read(workbook(["größe"], [1], ["=A2*2"]))
    assert len(read(workbook(["größe", "unused"], [1, "=A2"], [2, "=A3"]))) == 2
    with pytest.warns(CosregWarning, match="'g', line 3 is part of a merged cell"):
        table = read(workbook(["größe", "g"], [1, "a"], [2], [3, "b"], merge="B2:B3"))
    assert table["g"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("error", ["#REF!", "#NAME?", "#SPILL!"])
def test_spreadsheet_errors_are_missing(read, error):
    for content in (
        f"größe,g\n{error},{error}\n1,a",
        workbook(["größe", "g"], [error] * 2, [1, "a"]),
    ):
        assert read(content).isna().to_numpy().tolist() == [[True, True], [False, False]]


def labelled(labels):
    return "day,g\n" + "".join(f"{k},{label}\n" for k, label in enumerate(labels.split() * 5))


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("gbk", "北京 上海 广州 深圳"),
        ("shift_jis", "東京 大阪 名古屋 さっぽろ"),
        ("cp949", "서울 부산 대구 인천"),
        ("cp1251", "Москва Казань Самара Омск"),
    ],
)
def test_another_script_asks_for_its_encoding(read, encoding, labels):
    content = labelled(labels).encode(encoding)
    with pytest.raises(InputError, match="Line 2.*--encoding"):
        read(content)
    assert read(content, encoding=encoding)["g"].tolist() == labels.split() * 5


def test_a_stray_byte_in_utf8_is_refused_by_its_line(read):
    with pytest.raises(InputError, match="Line 5.*not UTF-8"):
        read(CLEAN.encode() + "2024-03-03,1,é\n".encode("cp1252"))


def test_an_accent_far_down_a_file_is_read(read):
    content = "g\n" + f"{'a' * 99}\n" * 3000 + "Köln\n"
    assert read(content)["g"].iloc[-1] == "Köln"
    with pytest.warns(CosregWarning, match="Windows-1252"):
        assert read(content.encode("cp1252"))["g"].iloc[-1] == "Köln"


@pytest.mark.parametrize("labels", ["à é ü", "°C µg €", "Zürich Genève São Köln Größe Açúcar"])
def test_western_text_is_not_taken_for_another_script(read, labels):
    with pytest.warns(CosregWarning, match="Windows-1252"):
        assert read(labelled(labels).encode("cp1252"))["g"].tolist() == labels.split() * 5


@pytest.mark.parametrize(
    "units", [",kg,", ",-,", "(date),[m/s],-", "yyyy-mm-dd,%,text", "TS,m,\n,Avg,"]
)
def test_a_row_of_units_is_left_out(read, units):
    with pytest.warns(CosregWarning, match="row of units"):
        assert_clean(read(CLEAN.replace("g\n", f"g\n{units}\n", 1)))


@pytest.mark.parametrize("first", ["2024-01-01,oops,a", ",<0.5,", "NA,NA,b", ",oops,é"])
def test_a_faulty_first_row_is_not_taken_for_units(read, first):
    assert len(read(CLEAN.replace("g\n", f"g\n{first}\n", 1))) == 4


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2024-07-01T10:00:00+02:00"], ["10:00:00+02:00"]),
        (["2024-07-01T10:00Z", "2024-07-01 11:00 UTC"], ["10:00:00+00:00", "11:00:00+00:00"]),
        (["01.07.2024 10:00 CEST", "1 Jul 24 9:00 PM -0030"], ["10:00:00+02:00", "21:00:00-00:30"]),
        (
            ["2024-07-01 10:00 GMT+2", "Mon Jul 1 10:00:00 EDT 2024"],
            ["10:00:00+02:00", "10:00:00-04:00"],
        ),
        (["2024-07-01 10:00 Asia/Tokyo"], ["10:00:00+09:00"]),
    ],
)
def test_times_keep_their_offsets(read, cells, expected):
    found = read("day,g\n" + "".join(f"{cell},a\n" for cell in [*cells, "NA"]))["day"]
    assert [str(time) for time in found.dropna()] == [f"2024-07-01 {time}" for time in expected]


@pytest.mark.parametrize("time", ["10:00", "10:00 IST", "02:30 Europe/Paris"])
def test_a_time_that_could_be_several_is_refused(read, time):
    with pytest.raises(InputError, match="line 4.*offset"):
        read(f"day,g\n2024-01-01 10:00+01:00,a\n2024-07-01 10:00+02:00,a\n2024-10-27 {time},a\n")
