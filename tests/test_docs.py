"""The manual's snippets run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import offbeat
from offbeat.serving.process import spawn

ROOT = Path(__file__).resolve().parents[1]


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_python_snippets_run_in_the_order_of_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for code in snippets("docs/training.md", "python") + snippets("docs/plugins.md", "python"):
        exec(code, names)
    with spawn(tmp_path / "models") as server:
        for code in snippets("docs/serving.md", "python") + snippets("README.md", "python"):
            exec(code.replace("127.0.0.1:50051", server.address), names)
    assert len(names["verdicts"]) == 200


def test_the_example_recipe_trains(tmp_path, recordings):
    (tmp_path / "mine.toml").write_text(snippets("docs/recipes.md", "toml")[0])
    model = offbeat.train(tmp_path / "mine.toml", recordings, false_alarm_rate=0.2)
    assert model.predict(recordings[0]).names[-1] == "fist"


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
