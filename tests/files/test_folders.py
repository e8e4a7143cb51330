import pandas as pd

from dqlm.panel.sources import Partitions


def test_a_folder_holds_what_arrow_finds(tmp_path):
    folder, elsewhere = tmp_path / "sales", tmp_path / "elsewhere"
    files = ["shop=007/a.parquet", "shop=b/a.parq", "shop=c/part-0", "_temporary/a.parquet"]
    files += ["shop=__HIVE_DEFAULT_PARTITION__/a.parquet", "../elsewhere/a.parquet"]
    for file in files:
        (folder / file).parent.mkdir(parents=True)
        pd.DataFrame({"ds": [2001, 2002], "y": [1, 2]}).to_parquet(folder / file)
    (folder / "shop=linked").symlink_to(elsewhere, target_is_directory=True)
    (folder / "README.txt").write_text("Sales")
    (folder / "torn.parquet").write_bytes(b"PAR1")
    found = [part.read() for part in Partitions.find(folder, {"id": "shop"}).parts]
    errors = [str(each) for each in found if isinstance(each, Exception)]
    ids = [id for each in found if not isinstance(each, Exception) for id in each]
    assert ids == ["007", "b", "c", "linked"]
    assert [error[:16] for error in errors] == ["There is no id i", "The Parquet file"]
