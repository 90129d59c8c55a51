from dataclasses import dataclass, field, replace
from typing import Annotated, Literal

import msgspec
import pytest
from file_cases import quick
from hypothesis import given
from hypothesis import strategies as st

from lddmm_torch.errors import InputError, InputWarning
from lddmm_torch.io.text.config import read_config, write_config

Positive = Annotated[float, msgspec.Meta(gt=0)]


@dataclass(frozen=True)
class Kernel:
    widths: tuple[Positive, ...] = (1.0,)
    kind: Literal["gaussian", "cauchy-navier"] = "gaussian"


@dataclass(frozen=True)
class Settings:
    time_steps: int = 4
    noise: Positive | None = None
    symmetric: bool = False
    init: str = "affine"
    kernel: Kernel = field(default_factory=lambda: Kernel(widths=(3.0, 10.0)))
    levels: tuple[Kernel, ...] = ()


@pytest.fixture
def read(tmp_path):
    def run(text, defaults=None, encoding="utf-8"):
        (tmp_path / "a.yaml").write_bytes(text.encode(encoding))
        return read_config(tmp_path / "a.yaml", Settings, defaults)

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_as_people_type_them(read, encoding):
    text = (
        "Version: 1\r\nTime-Steps:\t010\r\nnoise: 1e-3 # mm\r\nsymmetric: Yes\r\nkernel:\r\n  kind: Cauchy_Navier\r\n"
    )
    assert read(text, encoding=encoding) == Settings(10, 0.001, True, kernel=Kernel((3, 10), "cauchy-navier"))


def test_what_is_left_out_comes_from_the_defaults(read):
    defaults = Settings(noise=2, kernel=Kernel((5,), "cauchy-navier"))
    with pytest.warns(InputWarning, match="holds no settings"):
        assert read("", defaults) == read("# nothing\n", defaults) == defaults
    assert read("noise: null\nkernel: {widths: [7]}", defaults) == replace(
        defaults, noise=None, kernel=Kernel((7,), "cauchy-navier")
    )


@quick
@given(st.floats(1e-300, 1e300), st.sampled_from(["1e3", "null", "no", "010", "a: b", ""]) | st.text())
def test_what_is_written_reads_back_equal(tmp_path, noise, init):
    write_config(settings := Settings(noise=noise, init=init, levels=(Kernel(),)), tmp_path / "a.yaml")
    assert read_config(tmp_path / "a.yaml", Settings) == settings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nosie: 1", "unknown key 'nosie'; did you mean 'noise'"),
        ("levels: [{width: [1]}]", r"levels\[0\].width'; did you mean 'widths'"),
        ("kernel: {kind: gausian}", "did you mean 'gaussian'"),
        ("noise: 1\nnoise: 2", "line 2: the key 'noise' is given twice"),
        ("noise: 1\nNoise: 2", "given twice"),
        ("kernel: {widths: [1, -1]}", r"kernel.widths\[1\]: Expected `float` > 0"),
        ("noise: 0,5", "ambiguous"),
        ("noise: .nan", "NaN"),
        ("noise: inf", "finite"),
        ("time_steps: 2.5", "time_steps: Expected `int`"),
        ("version: 2\nfuture: 1", "version 2 is newer"),
        ("- 1", "key: value"),
        ("kernel:\n\tkind: gaussian", "line 2.*not tabs"),
        ("init: !!python/object/apply:os.getcwd []", "not allowed"),
        ("a: " + "[" * 5000, "nested more than"),
        ("a: &a [*a]", "nests more than"),
        ("k0: &k0 [1]\n" + "".join(f"k{i + 1}: &k{i + 1} [{f'*k{i},' * 9}]\n" for i in range(9)), "expands to more"),
        ("#" * (2 << 20), "larger than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(read, text, message):
    with pytest.raises(InputError, match=rf"a\.yaml: .*{message}"):
        read(text)
