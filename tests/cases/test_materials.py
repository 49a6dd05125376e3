"""Material files, and the keys that give the frequency, the cover and an index."""

import math
import re

import pytest

import fmmbie as fb

TABLE = "DATA:\n  - type: tabulated nk\n    data: |\n        0.4 1.5 0.2\n        0.6 2.5 0.4\n"
ROD = '[[obstacle]]\nshape = "circle"\nradius = 80\nboundary = "penetrable"\n'
IN_NM = 'wavelength = 450\nunit = "nm"\nperiod = 400\n'
AT_450 = 1.75 + 0.25j


@pytest.fixture
def material(tmp_path):
    def load(text, name="m.csv", unit="nm"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return fb.load_material(tmp_path / name, unit)

    return load


@pytest.fixture
def case(tmp_path):
    def load(text):
        (tmp_path / "m.yml").write_text(TABLE)
        (tmp_path / "gain.csv").write_text("wl,n,k\n0.4,1.5,-0.2\n0.6,2.5,-0.4\n")
        (tmp_path / "case.toml").write_text(text)
        return fb.load_case(tmp_path / "case.toml")

    return load


# Worked by hand at 2 µm.
@pytest.mark.parametrize(
    ("number", "coefficients", "n"),
    [
        (1, "0.5 3 1 5 3", math.sqrt(1 + 0.5 + 12 / 3 - 20 / 5)),
        (2, "0.5 3 1 5 3", math.sqrt(1 + 0.5 + 12 / 3 + 20 / 1)),
        (3, "1 3 2 8 -2", math.sqrt(1 + 12 + 2)),
        (4, "1 3 3 9 0.5 5 1 0.5 -1 7 1 16 -3", math.sqrt(1 + 24 / 1 + 10 / 2 + 14 + 2)),
        (4, "1 0 0 4 1 0 0 0 0 2 2", 3),
        (5, "1 3 -2 8 -4", 1 + 0.75 + 0.5),
        (6, "0.5 3 1.25 1 2.25", 1 + 0.5 + 3 + 0.5),
        (7, "1 3.972 15.776784 1 0.5 0.25", 1 + 1 + 1 + 4 + 8 + 16),
        (8, "0.1 0.15 1 0.05", 2),
        (9, "1 6 1 10 -1 6", math.sqrt(1 + 2 + 2)),
    ],
)
def test_formulas(material, number, coefficients, n):
    text = f"DATA:\n- type: formula {number}\n  wavelength_range: 1 3\n  coefficients: {coefficients}\n"
    assert material(text, "m.yml", "um").index(2) == pytest.approx(n, rel=1e-14)


def test_a_formula_with_a_table_of_loss_has_their_common_range(material):
    text = "DATA:\n- type: formula 5\n  range: 0.3 2\n  coefficients: 1.5\n"
    glass = material(text + "- type: tabulated k\n  data: |\n    0.2 0\n    1.0 8E-3\n", "m.yml", "mm")
    assert glass.index(5e-4) == pytest.approx(1.5 + 0.003j)
    for outside in (2.5e-4, 1.1e-3):
        with pytest.raises(fb.InputError, match=r"covers only 0\.0003 to 0\.001 mm"):
            glass.index(outside)


@pytest.mark.parametrize(
    "text",
    [
        "0.4,1.5,0.2\n0.6,2.5,0.4",
        "wl,n\n0.4,1.5\n0.6,2.5\n\nwl,k\n0.3,0.1\n0.7,0.5\n",
        '"Wavelength, µm","n"\n0.4,1.5\n0.6,2.5\n"Wavelength, µm","k"\n0.4,0.2\n0.6,0.4\n',
        "Gold film, 20 nm\n\nWavelength (nm);n;k\n600;2,5;0,4\n400;1,5;0,2\n",
        "k\tn\tlambda_nm\tnote\n0.2\t1.5\t400\ta\n0.4\t2.5\t600\n",
        "# wavelength [nm] n k\n400 1.5 0.2\n600 2.5 0.4\n",
        "wavelength,n,k\nm,,\n4e-7,1.5,0.2\n6e-7,2.5,0.4\n",
        "wl,,n,k\n0.4,,1.5,0.2\n0.6,,2.5,0.4\n",
        "nm,n,k\n400,1.5,0.2\n400,1.5,0.2\n600,2.5,0.4\n",
    ],
)
def test_tables(material, text):
    assert material(text).index(450) == pytest.approx(AT_450, rel=1e-14)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.csv", "Energy (eV),n,k\n2,1.5,0.2\n3,2.5,0.4", "is no wavelength"),
        ("m.csv", "wl (furlong),n\n2,1.5\n3,2.5", "names no known unit"),
        ("m.csv", "wl,eps1,eps2\n0.4,1.5,0.2\n0.6,2.5,0.4", "line 1: does not name the columns"),
        ("m.csv", "wl,k\n0.4,1.5\n0.6,2.5", "gives no refractive index"),
        ("m.csv", "0.4,1.5\noops,x\n0.6,2.5", "line 2: 'oops x' is neither"),
        ("m.csv", "0.4,1.5,0.2\n0.6,2.5", "line 2: has 2 columns"),
        ("m.csv", "0.4,1.5\n0.4,2.5", "line 2: has the wavelength of line 1"),
        ("m.yml", TABLE.replace("0.2", "-0.2"), "DATA[0].data, row 1: has k = -0.2"),
        ("m.yml", TABLE.replace("nk", "n2"), "DATA[0].type"),
        ("m.yml", TABLE.replace("  - type", "\t- type"), "with spaces, not tabs"),
        ("m.yml", "DATA: [", "is not valid YAML"),
        ("m.yml", "!!python/object/apply:os.getcwd []", "DATA: is missing"),
    ],
)
def test_bad_files(material, name, text, message):
    with pytest.raises(fb.InputError, match=re.escape(message)):
        material(text, name)


def test_three_ways_to_one_wavenumber(case):
    for text in ("wavenumber = 'pi/2'", "wavelength = 4", "frequency = 85\nspeed = 340"):
        assert case(text).wavenumber == pytest.approx(math.pi / 2, rel=1e-15)
    assert case("[sweep]\nwavelength = [1, 2]").sweep == (math.tau, math.pi)


@pytest.mark.parametrize(
    ("keys", "index", "density"),
    [
        (f"{ROD}permittivity = -4", 2j, 1),
        (f"{ROD}permittivity = [3, 4]\npolarization = 'Hz'", 2 + 1j, 3 + 4j),
        (f"cover_index = 2\ncover_density = 4\n{ROD}index = 3\ndensity = 2", 1.5, 0.5),
        (f"cover_index = 2\npolarization = 'Hz'\n{ROD}index = 3\ndensity = 2", 1.5, 0.5),
        (f"cover_index = 2\n{ROD}material = 'm.yml'\npolarization = 'Hz'", AT_450 / 2, AT_450**2 / 4),
        (f"cover_material = 'm.yml'\n{ROD}index = 1", 1 / AT_450, 1),
    ],
)
def test_materials_relative_to_the_cover(case, keys, index, density):
    read = case(IN_NM + keys)
    rod = read.structure.relative_to_cover(read.wavenumber)[0].row[0].boundary
    assert (rod.index, rod.density) == pytest.approx((index, density), rel=1e-14)


@pytest.mark.parametrize(
    ("text", "key", "remedy"),
    [
        ("wavenumber = 1\nwavelength = 2", "wavelength", "keep one"),
        ("wavenumber = 1\n[sweep]\nwavelength = [2]", "sweep.wavelength", "keep one"),
        ("frequency = 1", "speed", "needs the wave's speed"),
        ("wavelength = 1\nspeed = 2", "speed", "remove it"),
        ("[sweep]\nwavelength = [1, 0]", "sweep.wavelength", "above zero"),
        (f"wavelength = 450\n{ROD}material = 'm.yml'", "unit", "give the unit of length"),
        (f"{IN_NM.replace('450', '650')}{ROD}material = 'm.yml'", "wavelength", "400 to 600 nm; keep to"),
        (f"{IN_NM}{ROD}material = 'gain.csv'", "obstacle[0].material", "change the column's sign"),
        (f"{IN_NM}{ROD}material = 'm.yml'\nindex = 2", "obstacle[0].material", "keep one"),
        (f"{IN_NM}{ROD}permittivity = [2, -1]", "obstacle[0].permittivity", "loss is positive"),
        (f"{IN_NM}cover_index = -1", "cover_index", "Re >= 0"),
        (
            f"{IN_NM}cover_material = 'm.yml'\noutput.power = true",
            "output.power",
            "give the cover a real index",
        ),
        (
            f"{IN_NM}cover_index = 2\n{ROD}index = 3\npolarization = 'Hz'\n{ROD}index = 3",
            "obstacle[1].polarization",
            "set polarization once",
        ),
    ],
)
def test_refusals(case, text, key, remedy):
    with pytest.raises(fb.InputError, match=re.escape(remedy)) as caught:
        fb.solve_case(case(f"{text}\n[[incident]]\nangle_deg = 60"))
    assert caught.value.key == key
