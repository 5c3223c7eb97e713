"""The README's example prints what the README says."""

import re
from pathlib import Path


def test_the_example_prints_its_stated_output(capsys):
    readme = (Path(__file__).parent.parent / "README.md").read_text()
    code, output = re.search(r"```python\n(.*?)```\s*```text\n(.*?)```", readme, re.DOTALL).groups()
    exec(code, {})
    assert capsys.readouterr().out == output
