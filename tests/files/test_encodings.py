import pytest

from mpec import InputError


def table(names):
    return "id,size\n" + "".join(f"{name},1\n" for name in names.split(","))


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        *(("北京,Zürich", name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        ("北京,Zürich", "utf-32"),
        ("北京,广州,深圳,重庆", "gbk"),
        ("Zürich,Köln", "cp1252"),
        ("São Paulo,Goiânia,Maceió", "cp1252"),
        ("Orléans,Besançon,Nîmes,L’Isle", "cp1252"),
    ],
)
def test_an_encoding_that_can_be_told_needs_no_key(sizes, names, encoding):
    assert list(sizes(table(names).encode(encoding))) == names.split(",")


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("北京", "gbk"),
        ("서울,부산,대구", "cp949"),
        ("東京,大阪,さいたま", "cp932"),
        ("臺北,高雄,新竹", "big5"),
        ("Москва,Тула", "cp1251"),
        ("ОМСК,ТУЛА", "cp1251"),
        ("Αθήνα,Πάτρα", "cp1253"),
        ("Plzeň,Třebíč", "cp1250"),
        ("Łódź,Kraków", "cp1250"),
        ("Győr,Pécs", "cp1250"),
        ("Rīga,Liepāja", "cp1257"),
        ("Muğla,Eskişehir", "cp1254"),
        ("Zürich,Montréal", "mac_roman"),
        ("Córdoba,España", "mac_roman"),
        ("Köln,Nîmes", "cp850"),
    ],
)
def test_any_other_is_asked_for_and_never_guessed(sizes, names, encoding):
    content = table(names).encode(encoding)
    with pytest.raises(InputError, match=r"line 2: .* cannot be told .* put encoding = "):
        sizes(content)
    assert list(sizes(content, encoding=encoding)) == names.split(",")


def test_the_message_shows_the_rival_readings(sizes):
    with pytest.raises(InputError, match="""'Plzeò' in "cp1252"; 'Plzeň' in "cp1250\""""):
        sizes(table("Plzeň").encode("cp1250"))


def test_a_wrong_encoding_is_refused_and_a_mark_outranks_it(sizes):
    with pytest.raises(InputError, match="line 3: the text is not utf-8"):
        sizes(table("Bern,Zürich").encode("cp1252"), encoding="utf-8")
    assert list(sizes(table("北京").encode("utf-8-sig"), encoding="gbk")) == ["北京"]
