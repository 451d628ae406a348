"""From a CSV file to a trained network, and on to predictions."""

import numpy as np
import pandas as pd
import pytest
import torch

from nnopt.runner import RunnerError, predict, train
from nnopt.runner.cli import main
from nnopt.runner.problems.tabular import text
from nnopt.runner.problems.tabular.problem import table_problem
from nnopt.runner.settings import Settings


def houses(rows=60, seed=0):
    random = np.random.default_rng(seed)
    area, town = random.uniform(40, 200, rows).round(1), random.choice(["Köln", "Nîmes", "None"], rows)
    sold = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 300, rows), "D")
    price = (1000 + 20 * area + 900 * (town == "Köln")).round(2) + 0.25
    return pd.DataFrame({"area": area, "town": town, "sold": sold, "price": price})


@pytest.fixture
def load(tmp_path):
    def load(content, target="price", **settings):
        path = tmp_path / "houses.csv"
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return table_problem(path, Settings(target=target, **settings))

    return load


CLEAN = houses().to_csv(index=False)
GERMAN = houses().to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y")
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": houses().to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 without its mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": GERMAN,
    "empty rows": GERMAN.replace("\n", "\n;;;\n\n"),
    "a title": "Prices of houses\nExported:,today\n\n" + CLEAN,
    "a padded title": "sep=;\nPrice;;;\n" + GERMAN,
    "upper case": CLEAN.replace("price", " PRICE"),
    "a delimiter at each end": CLEAN.replace("\n", ",\n"),
    "a repeated header": CLEAN.replace("\n", "\narea,town,sold,price\n", 3),
    "totals": CLEAN + "Total,,,123456\n",
    "currency": houses().assign(price=lambda frame: frame.price.map("${:,.2f}".format)).to_csv(index=False),
    "American dates": houses().to_csv(index=False, date_format="%m/%d/%Y"),
    "R's row names": houses().to_csv(sep="\t", index_label=False),
    "an index": houses().to_csv(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_gives_the_numbers_of_a_clean_one(load, form):
    clean, saved = load(CLEAN), load(SAVED[form])
    torch.testing.assert_close((saved.train, saved.test), (clean.train, clean.test))
    assert saved.encoding.features[1].categories == ["Köln", "None", "Nîmes"]


def test_the_training_rows_alone_set_the_scale(load):
    problem = load(CLEAN)
    (inputs, targets), mean = problem.train, problem.encoding.target.mean
    assert inputs.shape == (48, 5) and len(problem.test[0]) == 12
    for column in (inputs[:, 0], inputs[:, 4], targets):
        assert (column.mean().item(), column.std(correction=0).item()) == pytest.approx((0, 1), abs=1e-5)
    assert mean != pytest.approx(houses().price.mean())


def test_gaps_and_identifiers_are_handled_and_reported(load):
    frame = houses().assign(id=range(100, 160), owner=[f"owner {n}" for n in range(60)], country="X")
    frame.loc[:4, "area"], frame.loc[7:8, "price"] = np.nan, np.nan
    problem = load(frame)
    notes = "\n".join(problem.notes)
    assert (
        problem.train[0].isfinite().all() and problem.train[0][:, 1].sum() + problem.test[0][:, 1].sum() == 5
    )
    for line in (
        "identifiers: id, owner",
        "constant: country",
        "area (5)",
        "2 rows whose target",
        "days: sold",
    ):
        assert line in notes


@pytest.mark.parametrize(
    ("values", "task", "classes"),
    [
        ([0, 1], None, ["0", "1"]),
        ([True, False], None, ["false", "true"]),
        (["no", "yes", "maybe"], None, ["maybe", "no", "yes"]),
        (["EU", "NA", "AS"], None, ["AS", "EU", "NA"]),
        (["no", "NA", "yes"], None, ["no", "yes"]),
        ([0, 1] * 9 + ["2+"], "classification", ["0", "1", "2+"]),
        ([1, 2, 3], None, []),
        ([1, 2, 3], "classification", ["1", "2", "3"]),
        ([0, 1], "regression", []),
    ],
)
def test_the_targets_values_decide_the_task_unless_it_is_given(load, values, task, classes):
    assert load(houses().assign(price=(values * 30)[:60]), task=task).encoding.target.categories == classes


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (CLEAN, {"target": "prize"}, "Did you mean price.*area, town, sold, price"),
        (GERMAN, {"target": None}, "--target.*area, town, sold, price"),
        (CLEAN.replace("area", "price"), {}, "two columns are named"),
        (CLEAN.replace("area", "PRICE"), {"target": "Price"}, "type it exactly"),
        (CLEAN, {"target": "town", "task": "regression"}, "needs numbers"),
        (CLEAN, {"ignore": ["area", "town", "sold"]}, "no column to predict from"),
        (CLEAN + "1,2,3,4,5,6\n", {}, "line 62"),
        (GERMAN.replace(";", ","), {}, "do not fit its header"),
        ("a;price\n" + "1,234;1\n987;2\n" * 9, {}, "decimals or thousands"),
        ("a;price\n" + "1.234;1\n987;2\n" * 9, {}, "dot may mark decimals or thousands"),
        ("day,price\n" + "01/02/2024,1\n03/02/2024,2\n" * 9, {}, "the day or the month"),
        ("a,price\n" + "".join(f"c{n // 3},{n}\n" for n in range(3003)), {}, "1,001 categories.*--ignore"),
        ("a,price\n1,2\n3,4\n", {}, "needs 10"),
        ("a,price\n", {}, "no rows"),
        (b"PK\x03\x04", {}, "save or unpack it as CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_cannot_be_read_is_explained(load, content, settings, message):
    with pytest.raises(RunnerError, match=message):
        load(content, **settings)


def test_a_file_past_the_limit_is_refused(load, monkeypatch):
    monkeypatch.setattr(text, "MOST_BYTES", 100)
    with pytest.raises(RunnerError, match="the limit for a table"):
        load(CLEAN)


def test_a_run_predicts_new_rows_in_the_targets_own_units(tmp_path, capsys):
    houses(200).to_csv(tmp_path / "houses.csv", index=False)
    command = [
        "train",
        str(tmp_path / "houses.csv"),
        "--target",
        "Price",
        "--optimizer",
        "lm",
        "--epochs",
        "30",
    ]
    assert main([*command, "--out", str(tmp_path)]) == 0
    assert "160 rows for training" in capsys.readouterr().out
    (tmp_path / "houses.csv").unlink()
    new, run = houses(9, seed=1), tmp_path / "houses-001" / "lm"
    new[["sold", "town", "area"]].to_csv(tmp_path / "new.csv", index=False, sep=";", decimal=",")
    assert main(["predict", str(run), str(tmp_path / "new.csv")]) == 0
    header, *printed = capsys.readouterr().out.split()
    assert header == "price" and list(map(float, printed)) == pytest.approx(list(new.price), rel=0.01)
    assert list(predict(run, new).price) == pytest.approx(list(map(float, printed)))
    assert np.isfinite(predict(run, new.assign(town="Oslo", area=np.nan)).price).all()
    (tmp_path / "new.csv").write_text("area,town,sold\n50,Oslo,2024-01-01\nNA,NA,NA\n60,Oslo,2024-01-01\n")
    assert len(predict(run, tmp_path / "new.csv")) == 3
    with pytest.raises(RunnerError, match="'area'"):
        predict(run, new.drop(columns="area"))
    with pytest.raises(RunnerError, match=r"one of .*houses-001.lm"):
        predict(run.parent, new)


def test_a_classification_predicts_labels_and_their_probabilities(tmp_path):
    frame = houses(100).assign(size=lambda frame: np.where(frame.area > 120, "large", "small"))
    frame.to_csv(tmp_path / "houses.csv", index=False)
    result = train(tmp_path / "houses.csv", target="size", patience=5, out=tmp_path)
    predicted = predict(result.folder, frame)
    assert (predicted["size"] == frame["size"]).mean() > 0.9 and result.test_accuracy >= 0.85
    assert list(predicted["p(large)"] > 0.5) == list(predicted["size"] == "large")
