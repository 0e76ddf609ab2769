"""The public data sets as frames, split into their natural sites, for checks of data quality."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tests.fleet import SHARED

FOLDER = SHARED / "data"

HEART_COLUMNS = "age,sex,cp,trestbps,chol,fbs,restecg,thalach,exang,oldpeak,slope,ca,thal,num"


@dataclass(frozen=True)
class PublicSet:
    sites: dict[str, pd.DataFrame]
    target: str


def without_codes() -> dict[str, PublicSet]:
    """The complete rows of each set, once its own missing-value codes count as missing."""
    turbine = {
        file.stem: pd.read_csv(file).rename(columns=str.strip).drop(columns="CO")
        for file in sorted(FOLDER.glob("gas-turbine/*.csv"))
    }
    voices = pd.read_csv(FOLDER / "parkinsons-telemonitoring" / "parkinsons_updrs.data")
    patients = {
        f"patient-{number:02}": rows.drop(columns=["subject#", "motor_UPDRS"])
        for number, rows in voices.groupby("subject#")
    }
    # One hospital never measured cholesterol, and wrote 0. Another has one blood pressure of 0.
    hospitals = {
        file.suffixes[0][1:]: pd.read_csv(file, names=HEART_COLUMNS.split(","), na_values="?")
        .drop(columns=["slope", "ca", "thal", "chol"])
        .replace({"trestbps": {0: np.nan}})
        for file in sorted(FOLDER.glob("heart-disease/*.data"))
    }
    penguins = pd.read_csv(FOLDER / "penguins" / "penguins.csv")
    islands = {str(name): rows.drop(columns="island") for name, rows in penguins.groupby("island")}
    air = pd.read_csv(FOLDER / "air-quality" / "AirQualityUCI.csv", sep=";", decimal=",").iloc[:, 2:15]
    air = air.drop(columns="NMHC(GT)").replace(-200, np.nan).dropna()
    seasons = {f"season-{i}": air.iloc[rows] for i, rows in enumerate(np.array_split(range(len(air)), 4))}
    sets = {
        "gas-turbine": (turbine, "NOX"),
        "parkinsons": (patients, "total_UPDRS"),
        "heart-disease": (hospitals, "thalach"),
        "penguins": (islands, "body_mass_g"),
        "air-quality": (seasons, "NO2(GT)"),
    }
    return {
        name: PublicSet({site: rows.dropna() for site, rows in sites.items()}, target)
        for name, (sites, target) in sets.items()
    }
