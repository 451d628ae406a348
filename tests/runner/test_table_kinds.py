"""Tables that are easy to misread: where the header is, what a column is, and what the notes say of it."""

import csv
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
import torch

from nnopt.runner import RunnerError, predict, train
from nnopt.runner.cli import main
from nnopt.runner.problems.tabular.missing_codes import find_codes
from nnopt.runner.problems.tabular.problem import table_problem
from nnopt.runner.problems.tabular.reading import read_table
from nnopt.runner.reports.printing import print_csv
from nnopt.runner.settings import Settings

ROWS = 60
RANDOM = np.random.default_rng(0)
HOUSES = pd.DataFrame(
    RANDOM.normal([90, 30, 200], [20, 8, 40], (ROWS, 3)).round(2), columns=["area", "age", "price"]
)
TOWNS = HOUSES.assign(town=["Ayr", "Bath", "Ayr"] * (ROWS // 3))
CLEAN = HOUSES.to_csv(index=False)
IS_GAP = np.arange(ROWS) % 4 == 0
IS_TEST = np.isin(range(ROWS), torch.randperm(ROWS, generator=torch.Generator().manual_seed(0))[: ROWS // 5])


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def load(write):
    return lambda content, target="price": table_problem(write(content), Settings(target=target))


def notes(problem):
    return "\n".join(problem.notes)


def assert_same_numbers(problem, other):
    torch.testing.assert_close((problem.train, problem.test), (other.train, other.test))


def from_numpy(**options):
    np.savetxt(text := io.StringIO(), HOUSES, **options)
    return text.getvalue()


def by_line(change, text=CLEAN):
    return "".join(change(number, line) + "\n" for number, line in enumerate(text.splitlines()))


SAVED = {
    "spaces": CLEAN.replace(",", " "),
    "aligned": HOUSES.to_string(index=False),
    "aligned with row names": HOUSES.to_string(),
    "runs of tabs": by_line(lambda number, line: line.replace(",", "\t\t" if number == 9 else "\t")),
    "numpy with commas": from_numpy(header="area,age,price", delimiter=","),
    "numpy with comments": from_numpy(
        header="the price of a house\nin Ayr, too\narea age price", footer="the end"
    ),
    "empty cells at the ends": by_line(lambda number, line: line + "," * (number % 4)),
    "units": CLEAN.replace("\n", "\nm²,1,1000 EUR\n", 1),
    "two rows of units": CLEAN.replace("\n", "\nm2,-,EUR\nmean,mean,last\n", 1),
    "notes that name the columns": "area of,house\nbuilt in,Ayr,too\ny,is,price\n\n" + CLEAN,
    "two indices": HOUSES.set_axis(pd.MultiIndex.from_product([["a"], range(ROWS)])).to_csv(),
}


@pytest.mark.parametrize("is_for_training", [True, False])
@pytest.mark.parametrize("form", SAVED)
def test_the_header_and_the_rows_are_found(write, form, is_for_training):
    table = read_table(write(SAVED[form]), ["price"], is_for_training=is_for_training)
    np.testing.assert_allclose(table.frame[["area", "age", "price"]], HOUSES)
    assert ["units" in note for note in table.notes] == [True] * (
        form.count("units") + form.count("two rows")
    )


@pytest.mark.parametrize("has_index", [False, True])
@pytest.mark.parametrize("names", [[0, 1, 2], [10, 20, 30], [1990, 2005, 2020]], ids=str)
def test_numbers_may_be_names(write, names, has_index):
    frame = pd.DataFrame(np.random.default_rng(0).choice(names, (ROWS, 3)), columns=names)
    table = read_table(write(frame.to_csv(index=has_index)), [str(names[-1])])
    assert table.frame[list(map(str, names))].to_numpy().tolist() == frame.to_numpy().tolist()
    assert not table.notes


@pytest.mark.parametrize("frame", [HOUSES, TOWNS, TOWNS[["town"]].assign(a="x", b=["p", "q"] * 30)])
def test_a_file_without_a_header_is_pointed_out(write, load, frame):
    text = frame.to_csv(index=False, header=False)
    table = read_table(write(text), [str(frame.iloc[0, -1])])
    assert "no header" in table.notes[0] and len(table.frame) == ROWS - 1
    with pytest.raises(RunnerError, match=r"unknown column.*no header"):
        load(text)


def test_a_value_after_target_does_not_make_its_row_the_header(load):
    with pytest.raises(RunnerError, match=r"unknown column.*area, age, price, town$"):
        load(TOWNS, "Bath")
    with pytest.raises(RunnerError, match=r"unknown column.*no header"):
        load(TOWNS.to_csv(index=False, header=False), "Bath")


def test_a_word_in_the_first_row_of_data_is_no_unit(write):
    path = write("name,area\nAda,n.d.\nBob,50\nCy,60\n")
    assert len(read_table(path, ["area"], is_for_training=False).frame) == 3


def test_a_hash_that_is_a_word_stays_and_either_name_finds_its_column(load):
    assert load(CLEAN.replace("area", "# of rooms")).encoding.features[0].name == "# of rooms"
    assert load("# " + CLEAN, "# area").encoding.target.name == "area"


def test_a_blank_between_spaces_is_refused(load):
    with pytest.raises(RunnerError, match=r"line 9 .* 2 cells.*write NA"):
        load(HOUSES.assign(age=HOUSES.age.mask(HOUSES.index == 7)).to_string(index=False, na_rep=""))


def test_a_stray_quote_is_refused_and_a_cell_of_several_lines_is_read(load):
    titles = ["Low", '"Heroes', "Low", 'Live 12"'] + ["Low", "Help"] * (ROWS // 2 - 2)
    with pytest.raises(RunnerError, match="quote that is not closed, as in line 3 "):
        load(HOUSES.assign(title=titles).to_csv(index=False, sep="\t", quoting=csv.QUOTE_NONE))
    problem = load(HOUSES.assign(address=["1, High St\nAyr, UK", "Bath"] * (ROWS // 2)))
    assert len(problem.train[0]) + len(problem.test[0]) == ROWS


@pytest.mark.parametrize(
    "footer", [",,9000,Total\n", "Total,,9000,\nSource: ONS,,,\n", ",,9000,Sum\n,,200,Average\n"]
)
def test_totals_are_left_out_wherever_their_label_is(load, footer):
    problem = load(TOWNS.to_csv(index=False) + footer)
    assert_same_numbers(problem, load(TOWNS))
    assert "rows of totals" in notes(problem)


def test_a_category_is_no_total(load):
    assert "totals" not in notes(load(TOWNS.replace("Bath", "Average")))


def test_numbers_with_many_other_cells_are_not_called_identifiers(load):
    problem = load(HOUSES.assign(area=HOUSES.area.astype(object).mask(np.arange(ROWS) % 6 == 0, "<50")))
    assert "other cells: area ('<50')" in notes(problem)


def test_rising_numbers_with_wide_gaps_are_kept_whatever_their_name(load):
    problem = load(HOUSES.assign(sample=range(50, 50 * ROWS + 1, 50)))
    assert problem.encoding.widths[0] == 3 and "only counting the rows: sample" in notes(problem)


def test_a_very_long_cell_is_read(load):
    limit, long = csv.field_size_limit(), "9" * 200_000 + "x"
    problem = load(HOUSES.assign(note=[long, "brief"] * 2 + ["brief"] * (ROWS - 4)))
    assert problem.encoding.features[-1].categories == [long, "brief"] and csv.field_size_limit() == limit


def test_two_targets_are_refused(write, capsys):
    assert main(["compare", str(write(CLEAN)), "--target", "age", "--target", "price"]) == 2
    assert "--target takes one column" in capsys.readouterr().err


@pytest.mark.parametrize("spelling", ["NAN", "Null", "N/a", "\\N", -9999, -999.9, 99999, -1])
@pytest.mark.parametrize("column", ["area", "price"])
def test_a_missing_number_may_be_a_word_or_a_code(load, spelling, column):
    gaps = HOUSES.assign(**{column: HOUSES[column].mask(IS_GAP)})
    problem = load(gaps.to_csv(index=False, na_rep=str(spelling)))
    assert_same_numbers(problem, load(gaps))
    assert isinstance(spelling, str) or f"missing value: {spelling} in {column}." in notes(problem)


def test_a_missing_class_may_have_any_letter_case(load):
    problem = load(TOWNS.assign(town=TOWNS.town.mask(IS_GAP, "Null")), "town")
    assert problem.encoding.target.categories == ["Ayr", "Bath"]


@pytest.mark.parametrize(
    ("values", "clear", "doubtful"),
    [
        ([1, 2, 3, 4, 5, 98, 98, 99, 99], [98, 99], []),
        ([*range(40, 140), 9999], [9999], []),
        ([*range(0, 90_000, 1000), -99, -99], [-99], []),
        ([*range(-20, 30), -999, -999, -9999], [-9999, -999], []),
        ([*range(0, 40_000, 1000), *[99999] * 5], [], [99999]),
        ([*range(30), *[-1] * 9], [], [-1]),
        ([*range(-1, 30)] * 5, [], []),
        ([-1, 0, 1, 2] * 9, [], []),
        ([*range(100)] * 5, [], []),
        ([1, 1, 2, 3, 5, 9, 20, 70, 400, 999], [], []),
        ([9, 19, 49, 999] * 9, [], []),
        ([0] * 50 + [-9999] * 5, [-9999], []),
        ([0, 99] * 9, [], []),
        ([*range(-3000, 6000, 100), -9999], [], [-9999]),
        ([95, 96, 97, 98, 99] * 9, [], []),
        ([-9, 0, 9] * 9, [], []),
        ([-9, *range(1, 10)] * 9, [-9], []),
    ],
)
def test_a_code_counts_only_if_it_stands_apart(values, clear, doubtful):
    assert find_codes(np.array(values, float)) == (clear, doubtful)


def test_a_doubtful_code_is_kept_and_pointed_out(load):
    problem = load(HOUSES.assign(rooms=np.where(IS_GAP, -1, np.arange(ROWS) % 19)))
    assert problem.encoding.widths[0] == 3 and re.search("perhaps codes.*-1 in rooms", notes(problem))


@pytest.mark.parametrize(
    ("name", "first", "fate"),
    [
        ("Obs", 1, "Left out as row counters"),
        ("S.No", 0, "Left out as row counters"),
        ("case_number", 5001, "Left out as row counters"),
        ("Laufende", 1, "perhaps only counting the rows"),
        ("built", 1900, None),
        ("day", 1, None),
        ("size", 40, None),
    ],
)
def test_a_row_counter_is_left_out_or_pointed_out(load, name, first, fate):
    problem = load(HOUSES.assign(**{name: range(first, first + ROWS)}))
    assert problem.encoding.widths[0] == (2 if fate and "Left" in fate else 3)
    assert f"{fate}: {name}" in notes(problem) if fate else "count" not in notes(problem)


def test_the_only_input_is_no_row_counter(load):
    assert load(HOUSES[["price"]].assign(sample=range(ROWS))).encoding.widths[0] == 1


def test_a_text_that_hardly_recurs_gets_inputs_only_for_the_values_that_do(load):
    problem = load(HOUSES.assign(ticket=[f"T{row}x" if row < 40 else "AB"[row % 2] for row in range(ROWS)]))
    assert problem.encoding.features[-1].categories == ["A", "B"]
    assert f"no input: ticket ({(~IS_TEST[:40]).sum()})" in notes(problem)


def test_a_category_of_the_test_rows_alone_is_not_called_missing(load):
    text = notes(load(TOWNS.assign(town=TOWNS.town.mask(IS_TEST & (IS_TEST.cumsum() <= 3), "Cork"))))
    assert "from training: town (3)" in text and "Missing" not in text


def test_the_baseline_is_the_score_of_a_constant(load):
    training, test = HOUSES.price[~IS_TEST], HOUSES.price[IS_TEST]
    assert f"{((test - training.mean()) ** 2).mean() / training.var(ddof=0):.3e}" in load(HOUSES).notes[-1]
    shares, towns = TOWNS.town[~IS_TEST].value_counts(normalize=True), TOWNS.town[IS_TEST]
    line = load(TOWNS, "town").notes[-1]
    assert f"{(towns == 'Ayr').mean():.2%}" in line and f"{-np.log(shares[towns]).mean():.3e}" in line


def test_predictions_treat_codes_as_training_did_and_point_out_new_ones(write, tmp_path, capsys):
    coded = HOUSES.assign(area=HOUSES.area.mask(IS_GAP, -9999))
    run = train(write(coded), target="price", epochs=1, out=tmp_path).folder
    expected = predict(run, coded.replace(-9999, np.nan))
    spaced = write("# " + coded.to_csv(index=False, sep=" ").replace("\n", "\nm2 years EUR\n", 1), "new.txt")
    pd.testing.assert_frame_equal(predict(run, spaced), expected)
    assert "row of units" in capsys.readouterr().err
    predict(run, HOUSES.assign(age=-999))
    assert "'age' has -999" in capsys.readouterr().err


def test_a_run_of_the_first_column_rules_resumes_and_predicts_by_them(write, tmp_path, monkeypatch):
    frame = HOUSES.assign(Obs=range(ROWS), area=HOUSES.area.mask(IS_GAP, -9999))
    settings = {"target": "price", "schedule": "constant", "out": tmp_path}
    monkeypatch.setattr(
        "nnopt.runner.problems.table_problem", lambda path, own, _: table_problem(path, own, 1)
    )
    run = train(write(frame), epochs=1, **settings).folder
    monkeypatch.undo()
    expected = predict(run, frame)
    for path in (run / "encoding.json", run.parent / "command.json"):
        text = re.sub(r',\s*"(missing_codes": \[\]|column_rules": 1)', "", path.read_text())
        path.write_text(json.dumps(json.loads(text) | {"format": 1}))
    pd.testing.assert_frame_equal(predict(run, frame), expected)
    for epochs in (2, 3):
        resumed = train(write(frame), epochs=epochs, resume=True, **settings)
        assert (resumed.folder, resumed.settings["parameters"]) == (run, (3 + 1) * 32 + 33)


def test_a_formula_is_printed_as_text_and_a_number_as_a_number(capsys):
    formulas, others = ["=1+1", "+A1", "-2+3", "@SUM(1)", "\t=1", " =1"], ["-1", "+2.5e3", "-", "a=b"]
    print_csv(pd.DataFrame({"=y": formulas + others, "-x": -1.5}))
    header, *rows = csv.reader(io.StringIO(capsys.readouterr().out))
    assert header == ["'=y", "'-x"]
    assert rows == [[cell, "-1.5"] for cell in [f"'{formula}" for formula in formulas] + others]


def test_a_stream_that_lacks_a_character_gets_escapes_but_predictions_stay_whole(
    write, tmp_path, monkeypatch
):
    path = str(write(TOWNS.replace({"Ayr": "=Δ", "Bath": "=Σ"})))
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    options = f"--target town --optimizers adam --epochs 1 --seeds 2 --out {tmp_path}"
    assert main(["compare", path, *options.split()]) == 0
    assert rb"=\u0394" in stream.buffer.getvalue() and stream.errors == "strict"
    assert main(["predict", str(tmp_path / "data-001/adam-seed0"), path]) == 0
    assert "town,p(=Δ),p(=Σ)\n'=" in stream.buffer.getvalue().decode()
