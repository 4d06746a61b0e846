"""One truth, stored in random ways, gives the losses of plain xarray or is refused."""

import itertools
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import savi_spark as savi

TIMES = pd.date_range("2023-01-01", periods=16, freq="12h")
STATIONS = ["Basel", "Chur", "Davos", "Genf"]
LEADS = pd.to_timedelta([12, 24, 36], "h").values.astype("m8[ns]")
FIRST, STOP = map(int, os.environ.get("SAVI_STORAGES", "0:60").split(":"))
CF = {
    "start": ("S", {"standard_name": "forecast_reference_time"}),
    "lead": ("L", {"standard_name": "forecast_period"}),
    "valid": ("T", {"standard_name": "time"}),
    "lat": ("Y", {"units": "degrees_north"}),
    "lon": ("X", {"standard_name": "longitude"}),
    "level": ("Z", {"axis": "Z"}),
    "station_id": ("code", {"cf_role": "timeseries_id"}),
}
USUAL = {
    "start": ["init", "init_time", "reftime"],
    "lead": ["step", "lead", "lead_time"],
    "valid": ["valid_time"],
    "lat": ["lat", "latitude"],
    "lon": ["lon", "longitude"],
    "level": ["level", "plev"],
    "station_id": ["station_id", "site_id"],
}


class Truth:
    """The outcome by valid time, and the models by start and lead. One may have valid times only."""

    def __init__(self, random):
        kind = random.choice(["regular", "stations", "curvilinear"])
        sizes = {"regular": {"lat": 3, "lon": 2}, "stations": {"point": 4}, "curvilinear": {"j": 2, "i": 3}}[
            kind
        ]
        north, east = np.array([40.0, 45, 50, 55, 60, 65]), np.array([-10.0, 20, 5, 15, -5, 30])
        if kind == "regular":
            places = {"lat": north[:3], "lon": east[:2]}
        else:
            count, shape = np.prod(list(sizes.values())), list(sizes.values())
            places = {
                name: (list(sizes), angles[:count].reshape(shape))
                for name, angles in (("lat", north), ("lon", east))
            }
        if kind == "stations":
            places["station_id"] = ("point", STATIONS)
        if random.random() < 0.3:
            sizes, places = sizes | {"level": 2}, places | {"level": [500, 850]}
        self.kind = kind

        def noise(**times):
            shape = {name: len(values) for name, values in times.items()} | sizes
            return xr.DataArray(random.normal(size=list(shape.values())), times | places, list(shape))

        self.outcome = 280 + 10 * noise(valid=TIMES)
        runs = noise(start=TIMES[: 12 : random.choice([1, 2])][:6], lead=LEADS)
        self.observed = self.at_runs(self.outcome, runs)
        self.models = {
            "a": self.observed + runs,
            "b": self.observed + 2 * noise(start=runs["start"].values, lead=LEADS),
        }
        if random.random() < 0.4:
            self.models["c"] = self.outcome + 3 * noise(valid=TIMES)

    @staticmethod
    def at_runs(array, runs):
        if "valid" not in array.dims:
            return array
        return array.sel(valid=runs["start"] + runs["lead"]).drop_vars("valid")

    def losses(self, model):
        """For each lead, in their order."""
        errors = abs(self.at_runs(self.models[model], self.observed) - self.observed)
        return errors.mean([dim for dim in errors.dims if dim != "lead"]).values


def by_valid_time(array):
    shifted = [array.sel(lead=[lead]).assign_coords(start=array["start"].values + lead) for lead in LEADS]
    return xr.concat(shifted, "lead", join="outer", coords="minimal", compat="override").rename(start="valid")


class Storage:
    """A storage keeps one source in a way of its own."""

    def __init__(self, random, folder):
        self.random, self.folder = random, folder

    def chance(self, share):
        return self.random.random() < share

    def shuffled(self, dataset):
        random = self.random
        dataset = dataset.isel(
            {dim: random.permutation(size) for dim, size in dataset.sizes.items() if self.chance(0.5)}
        )
        return dataset.transpose(*map(str, random.permutation(list(dataset.dims))))

    def respelled(self, dataset):
        """The same values in other units, and with fewer or more ways to tell the stations apart."""
        if self.chance(0.3):
            dataset = dataset.assign_coords(lon=dataset["lon"] % 360)
        if "lead" in dataset.dims and self.chance(0.4):
            unit, hours = [("hours", 1), ("days", 24)][self.random.integers(2)]
            leads = dataset["lead"].values / np.timedelta64(hours, "h")
            dataset = dataset.assign_coords(lead=("lead", leads, {"units": unit}))
        if "point" in dataset.dims and self.chance(0.4):
            dataset = dataset.assign_coords(point=range(dataset.sizes["point"]))
        if "point" in dataset.dims and self.chance(0.3):
            dataset = dataset.drop_vars("station_id")
        units = "degC" if self.chance(0.2) else "K"
        return dataset.assign(
            {
                name: (array - 273.15 * (units == "degC")).assign_attrs(units=units)
                for name, array in dataset.items()
            }
        )

    def split(self, dataset):
        """Into one piece, or several along one dimension. A single value may become a scalar."""
        dims = [dim for dim in ("start", "valid", "lead", "level", "point") if dim in dataset.dims]
        if self.chance(0.7):
            return [dataset]
        dim = str(self.random.choice(dims))
        size = dataset.sizes[dim]
        if size > 6 or self.chance(0.4):
            return [dataset.isel({dim: half}) for half in np.array_split(range(size), 2)]
        pieces = [dataset.isel({dim: index}) for index in range(size)]
        if (
            dim == "start"
            and "valid" not in dataset.dims
            and dataset["lead"].dtype.kind == "m"
            and self.chance(0.6)
        ):
            return [
                piece.assign_coords(lead=piece["start"].values + piece["lead"].values).rename(lead="valid")
                for piece in pieces
            ]
        return pieces

    def names(self, dataset):
        """Choose each coordinate's name and attributes."""
        is_cf = self.chance(0.4)
        names = CF if is_cf else {name: (str(self.random.choice(usual)), {}) for name, usual in USUAL.items()}
        if "lead" not in dataset.dims:
            return (
                names if is_cf else names | {"valid": (str(self.random.choice(["time", "valid_time"])), {})}
            )
        if "start" not in dataset.dims:
            return names | {"valid": ("time" if self.chance(0.1) else "valid_time", {})}
        if "valid" not in dataset.dims and self.chance(0.25):
            return names | {"start": ("time", {}), "lead": ("prediction_timedelta", {})}
        return names

    def stored(self, dataset, name):
        dataset = self.respelled(self.shuffled(dataset))
        names, pieces = self.names(dataset), []
        for piece in self.split(dataset):
            present = {key: value for key, value in names.items() if key in piece.coords}
            piece = piece.assign_coords({key: piece[key].variable.copy() for key in present})
            for key, (_, attributes) in present.items():
                piece[key].attrs |= attributes
            pieces.append(piece.rename({key: new for key, (new, _) in present.items()}))
        if len(pieces) == 1:
            return pieces[0]
        (self.folder / name).mkdir()
        for index, piece in enumerate(pieces):
            piece.to_netcdf(self.folder / name / f"{index}.nc")
        return self.folder / name


def asked(truth, random, folder):
    """The source and the options of a comparison of the truth's models, in a random order."""
    storage, order = Storage(random, folder), list(map(str, random.permutation(list(truth.models))))
    outcome = truth.observed if storage.chance(0.25) else truth.outcome
    if storage.chance(0.3):
        is_by_valid_time = storage.chance(0.4)
        arrays = {name: truth.models[name] for name in order} | {"y": outcome}
        arrays = {
            name: by_valid_time(array) if is_by_valid_time and "lead" in array.dims else array
            for name, array in arrays.items()
        }
        source = xr.merge(
            [array.rename(name) for name, array in arrays.items()], join="outer", compat="override"
        )
        return storage.stored(source, "all"), {"forecasts": order}

    def apart(array, name):
        array = by_valid_time(array) if "lead" in array.dims and storage.chance(0.3) else array
        return storage.stored(array.to_dataset(name="y"), name)

    return apart(outcome, "outcome"), {
        "forecasts_from": {name: apart(truth.models[name], name) for name in order}
    }


def lead_name(source):
    """The lead's name in a source. One that is worked out takes the name that it is asked for by."""
    dataset = source if isinstance(source, xr.Dataset) else xr.load_dataset(source / "0.nc")
    return next(
        (name for name in (*USUAL["lead"], "L", "prediction_timedelta") if name in dataset.coords), "lead"
    )


def check(seed, folder):
    """Compare with plain xarray, or give the refusal."""
    random = np.random.default_rng(seed)
    truth = Truth(random)
    source, options = asked(truth, random, folder)
    lead = lead_name(options["forecasts_from"]["a"] if "forecasts_from" in options else source)
    try:
        result = savi.compare(source, **options, outcome="y", by=lead, score="mae")
    except savi.InputError as error:
        return f"{seed}: {error}"
    found = result.comparisons.sort(lead)
    for pair in itertools.combinations(truth.models, 2):
        rows = found.filter(found["model_a"].is_in(pair) & found["model_b"].is_in(pair))
        assert rows["rows"].to_list() == [truth.observed.size // len(LEADS)] * len(LEADS), seed
        for side in "ab":
            expected = truth.losses(rows[f"model_{side}"][0])
            np.testing.assert_allclose(rows[f"loss_{side}"], expected, 1e-9, err_msg=f"seed {seed}")
    return None


@pytest.mark.parametrize("first", range(FIRST, STOP, 20))
def test_any_way_of_storing_gives_the_losses_of_xarray(first, tmp_path_factory):
    seeds = range(first, first + 20)
    refusals = list(filter(None, (check(seed, tmp_path_factory.mktemp("storage")) for seed in seeds)))
    assert len(refusals) <= len(seeds) / 5, "\n".join(refusals)
