import pandas as pd
import pytest

from cosreg import CosregWarning, InputError
from cosreg.files.tables import Dialect, read_table
from cosreg.models.formula import mentions

CLEAN = "day,größe,g\n2024-01-13,1234.5,None\n2024-02-01,-0.25,é\n2024-03-02,,é\n"
EUROPEAN = "day;größe;g\n13.01.2024;1.234,5;None\n01.02.2024;-0,25;é\n02.03.2024;#N/A;é\n"
AMERICAN = 'day,größe,g\n1/13/24,"$1,234.50",None\n2/1/24,(0.25),é\n3/2/24,n/a,é\n'


@pytest.fixture
def read(tmp_path):
    def read(content, **dialect):
        path = tmp_path / "table"
        if callable(content):
            with path.open("wb") as file:
                content(file)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(str(path), mentions("größe ~ s(day) + g"), Dialect(**dialect))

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
