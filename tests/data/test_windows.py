import numpy as np
import pandas as pd
import torch
from support import tiny_config, wide_frame

from distdiff import read_series
from distdiff.data.splits import split
from distdiff.model.alignment import build_dataset


def test_series_of_unequal_length_are_cut_on_the_same_dates():
    frame = wide_frame(400, list("abcd"))
    frame.iloc[:200, 0], frame.iloc[-30:, 1] = np.nan, np.nan
    elsewhere = wide_frame(100, ["later"]).shift(365, "D")
    panel, borders = split(read_series(pd.concat([frame, elsewhere])), tiny_config().data)
    assert borders.tolist() == [
        [80, 120, 200],
        [280, 320, 370],
        *[[280, 320, 400]] * 2,
        [68, 80, 100],
    ]
    assert panel.names[-1] == "later"


CPU = torch.device("cpu")


def test_ragged_windows_equal_slices_and_never_cross_a_border():
    frame = wide_frame(300)
    frame.iloc[:90, 1], frame.iloc[-50:, 2], frame.iloc[100:104, 0] = np.nan, np.nan, np.nan
    panel = read_series(frame)
    dataset = build_dataset(panel, tiny_config(), CPU)
    for part, windows in enumerate((dataset.train, dataset.validation, dataset.test)):
        batch = windows.gather(torch.arange(len(windows)))
        assert len(set(batch.key.tolist())) == len(windows)
        for row, (series, origin) in enumerate(zip(batch.series, batch.origin, strict=True)):
            borders, values = [0, *dataset.borders[series]], panel.series(series)
            assert borders[part] <= origin <= borders[part + 1] - 12
            seen = values[: borders[1]]
            expected = (values[origin - 24 : origin + 12] - np.nanmean(seen)) / np.nanstd(seen)
            actual = torch.cat([batch.context[row], batch.target[row]])
            np.testing.assert_allclose(actual, expected, atol=1e-6)
