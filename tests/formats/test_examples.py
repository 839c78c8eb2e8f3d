import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from drkrnet_tf.errors import InputError
from drkrnet_tf.fields.grid import Grid
from drkrnet_tf.formats import limits
from drkrnet_tf.formats.examples import ScaleUnknown, read_examples, to_lnk
from drkrnet_tf.formats.grids import FORMATS, write_fields

LNK = np.random.default_rng(0).normal(size=(12, 20, 30))


@pytest.fixture
def save(tmp_path):
    def save(array, name="stack.npy"):
        np.save(tmp_path / name, array)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("scale", "raw"), [(None, LNK), ("lnk", LNK), ("k", np.exp(LNK)), ("log10k", LNK / np.log(10))]
)
def test_each_scale_gives_lnk(save, scale, raw):
    examples = read_examples([save(raw)], scale=scale)
    assert {example.dtype for example in examples} == {np.dtype("float32")}
    np.testing.assert_allclose(examples, LNK, atol=1e-6)


def test_tiny_k_is_logged_before_it_is_rounded(save):
    np.testing.assert_allclose(read_examples([save(np.exp(LNK - 30))], scale="k"), LNK - 30, rtol=1e-6)
    np.testing.assert_array_equal(to_lnk([1, 0, -1], "k"), [0, np.nan, np.nan])


@pytest.mark.parametrize("raw", [LNK - 30, 0.5 * LNK + 1, np.where(LNK > 0, -9.0, -4.0)])
def test_plain_lnk_needs_no_scale(save, raw):
    assert len(read_examples([save(raw)])) == 12


@pytest.mark.parametrize(
    "raw",
    [
        np.exp(LNK),
        0.7 * LNK + 5,
        np.exp(0.1 * LNK + 2),
        np.exp(LNK - 12),
        np.exp(LNK + 6),
        np.where(LNK > -1, np.exp(0.5 * LNK), -1),
        np.random.default_rng(0).uniform(1, 10, LNK.shape),
        LNK > 0,
        np.uint8(255) * (LNK > 0),
    ],
)
def test_k_and_codes_are_not_taken_for_lnk(save, raw):
    with pytest.raises(ScaleUnknown, match=r"stack\.npy.*--scale") as error:
        read_examples([save(raw)])
    assert "--values" in str(error.value)


def test_other_formats_are_asked_about_since_log10_k_looks_like_ln_k(tmp_path):
    write_fields(tmp_path / "a.gslib", LNK, Grid(30, 20), format="gslib")
    with pytest.raises(ScaleUnknown, match="log10k"):
        read_examples([tmp_path / "a.gslib"], variable="*")


def test_the_cells_of_examples_must_agree(tmp_path, save):
    for name, width in (("a.asc", 300), ("b.asc", 301), ("c.asc", 600)):
        write_fields(tmp_path / name, LNK[0], Grid(30, 20, (0, width), (0, 100)), format="esri")
    sources = [save(LNK), tmp_path / "a.asc", tmp_path / "b.asc"]
    assert read_examples(sources[:1]).cell is None
    assert read_examples(sources, scale="lnk").cell == (10, 5)
    with pytest.raises(InputError, match=r"c\.asc has cells of 20 x 5, where 10 x 5"):
        read_examples([*sources, tmp_path / "c.asc"], scale="lnk")
    with pytest.raises(InputError, match=r"a\.asc has cells of 10 x 5, where 5 x 5"):
        read_examples(sources, scale="lnk", cell=(5, 5))


def test_permeability_becomes_k_in_a_unit_that_is_asked_for(tmp_path):
    """A darcy is 0.83 m/d for water at 20 C."""
    path = tmp_path / "a.inc"
    path.write_text("DIMENS\n2 1 1 /\nPERMX\n1000 10 /\n")
    np.testing.assert_allclose(np.exp(read_examples([path], scale="k", k_unit="m/d")), [[[0.83, 0.0083]]], rtol=0.005)
    with pytest.raises(InputError, match=r"millidarcy.*--k-unit"):
        read_examples([path], scale="k")
    with pytest.raises(InputError, match="'kg' is not a"):
        read_examples([path], scale="k", k_unit="kg")
    path.write_text("-- K, mean\n-- 2 x 1 x 1 cells. I runs east, and J runs north.\nPERMX\n1000 10\n/\n")
    np.testing.assert_allclose(np.exp(read_examples([path], scale="k")), [[[1000, 10]]], rtol=1e-6)


def test_an_eclipse_file_must_say_whether_it_is_a_section(tmp_path):
    path = tmp_path / "a.inc"
    path.write_text("LNK\n1 2 3 4 5 6 /\n")
    with pytest.raises(InputError, match="`3 2 1 /` for a map or `3 1 2 /` for a section"):
        read_examples([path], scale="lnk", shape=(2, 3))
    assert read_examples([path], scale="lnk", shape=(1, 3))[0].tolist() == [[4, 5, 6], [1, 2, 3]]


def test_a_wrong_scale_is_noticed(save):
    with pytest.raises(InputError, match="logarithms"):
        read_examples([save(LNK)], scale="k")
    with pytest.raises(InputError, match="Check --scale"):
        read_examples([save(np.exp(LNK + 6))], scale="lnk")


def test_image_values_are_mapped_and_a_stray_one_is_named(tmp_path):
    Image.fromarray(np.uint8([[255, 0, 0], [0, 0, 128]])).save(tmp_path / "ti.png")
    (example,) = read_examples([tmp_path / "ti.png"], values={0: -1, 128: 1, 255: 3}, window=(2, 2))
    np.testing.assert_array_equal(example, [[-1, -1, 1], [3, -1, -1]])
    with pytest.raises(InputError, match=r"ti\.png, column 2 and row 0.*no ln K for 128"):
        read_examples([tmp_path / "ti.png"], values={0: 0, 255: 3})


def test_a_folder_is_read_in_natural_order_without_its_side_files(tmp_path, save):
    for index, field in enumerate(LNK):
        save(field, f"real{index}.npy")
    for name in ("README.txt", ".DS_Store", "real1.prj", "real1.asc.aux.xml", "Thumbs.db", "make.py"):
        (tmp_path / name).write_text("not a field")
    (tmp_path / "old").mkdir()
    np.testing.assert_allclose(read_examples([tmp_path]), LNK, atol=1e-6)
    np.testing.assert_allclose(read_examples([tmp_path], layers=[2, 10]), LNK[[2, 10]], atol=1e-6)
    with pytest.raises(InputError, match="old: the folder holds no field files"):
        read_examples([tmp_path / "old"])


def test_layers_are_chosen_before_anything_is_judged(save):
    stack = LNK.copy()
    stack[0] = np.nan
    np.testing.assert_allclose(read_examples([save(stack)], layers=[3, 4]), LNK[3:5], atol=1e-6)
    with pytest.raises(InputError, match=r"no layer 12.*between 0 and 11"):
        read_examples([save(LNK)], layers=[12])


def test_sizes_may_differ_only_under_a_window(save):
    sources = [save(LNK[0], "a.npy"), save(LNK[1, :10], "b.npy")]
    assert [example.shape for example in read_examples(sources, window=(10, 25))] == [(20, 30), (10, 30)]
    with pytest.raises(InputError, match=r"b\.npy has nx = 30, ny = 10, but .*a\.npy has nx = 30, ny = 20"):
        read_examples(sources)
    with pytest.raises(InputError, match=r"b\.npy .* too small"):
        read_examples(sources, window=(11, 11))
    with pytest.raises(InputError, match="--shape gives"):
        read_examples(sources[:1], shape=(30, 20))


@pytest.mark.parametrize("mark", [0, -1, -9999, np.nan])
@pytest.mark.parametrize("odd", [0, 7])
def test_inactive_cells_must_agree(save, mark, odd):
    k = np.exp(LNK)
    k[:, :2, 5] = mark
    np.testing.assert_array_equal(np.isnan(read_examples([save(k)], scale="k")), ~(k > 0))
    k[odd, 3, 4] = mark
    with pytest.raises(InputError, match=f"layer {odd}, column 4 and row 3"):
        read_examples([save(k)], scale="k")


def test_a_folder_too_large_for_memory_is_refused_after_its_first_file(tmp_path, save, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**7)
    for index in range(30):
        save(np.zeros((400, 400), np.uint8), f"real{index}.npy")
    with pytest.raises(InputError, match=r"real0\.npy: reading 29 more files like this needs 19 MB"):
        read_examples([tmp_path], scale="lnk")


@pytest.mark.parametrize("seed", range(10))
def test_a_folder_in_mixed_formats_equals_its_stack(tmp_path, seed):
    rng = np.random.default_rng(seed)
    lnk = rng.normal(rng.uniform(-25, 5), 1, (5, *rng.integers(2, 12, 2)))
    lnk[:, 0, -1] = np.nan
    scale, raw = [("lnk", lnk), ("k", np.exp(lnk)), ("log10k", lnk / np.log(10))][seed % 3]
    for index, format in enumerate(rng.choice(list(FORMATS), len(lnk))):
        write_fields(tmp_path / f"real{index}{FORMATS[format]}", raw[index], Grid(*lnk.shape[:0:-1]), format=format)
    np.testing.assert_allclose(read_examples([tmp_path], scale=scale), lnk, atol=1e-5)


def test_heavy_libraries_wait_until_they_are_needed():
    code = (
        "import sys, drkrnet_tf.cli.common; assert 'numpy' not in sys.modules; import drkrnet_tf.formats.examples;"
        "assert not {'tensorflow', 'xarray', 'PIL', 'tifffile'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("stored_as", ["<f4", ">f8", "<i2"])
@pytest.mark.parametrize("options", [{"scale": "k"}, {"scale": "log10k", "layers": [7, 2]}, {"scale": "lnk"}])
def test_a_streamed_stack_reads_as_a_held_one_does(tmp_path, monkeypatch, stored_as, options):
    stack = np.random.default_rng(0).uniform(1, 9, (20, 5, 7)).astype(stored_as)
    stack[:, 1, 2] = -9999
    np.save(tmp_path / "stack.npy", stack)
    held = read_examples([tmp_path / "stack.npy"], **options)
    monkeypatch.setattr("drkrnet_tf.formats.examples.STREAMED_BYTES", 0)
    streamed = read_examples([tmp_path / "stack.npy"], **options)
    assert not isinstance(streamed[0], np.ndarray) and np.isnan(streamed[0][1, 2])
    np.testing.assert_array_equal(np.array(streamed), held)


def test_a_fault_deep_in_a_streamed_stack_is_named_before_training(tmp_path, monkeypatch):
    stack = np.random.default_rng(0).normal(size=(20, 5, 7))
    stack[17, 3, 4] = np.inf
    np.save(tmp_path / "stack.npy", stack)
    monkeypatch.setattr("drkrnet_tf.formats.examples.STREAMED_BYTES", 0)
    with pytest.raises(InputError, match="layer 17, column 4 and row 3"):
        read_examples([tmp_path / "stack.npy"])
