# The benchmarks known by name. Paths are relative to DISTDIFF_DATA and to the download base,
# which DISTDIFF_MIRROR replaces.
download_base: https://huggingface.co/datasets/thuml/Time-Series-Library/resolve/2b66e59ee19dac8f6f19fb5d4997f289fdfea357/
protocol:  # as in published scores: a context of 192, nothing cleaned, and only the training split
  model.members: []
  data.longest_context: 192
  data.guard: false
  training.refit: false
benchmarks:
  etth1:
    title: ETTh1
    path: ETT-small/ETTh1.csv
    rows: 17420
    series: 7
    frequency: h
    sha256: f18de3ad269cef59bb07b5438d79bb3042d3be49bdeecf01c1cd6d29695ee066
    borders: [8640, 11520, 14400]
  etth2:
    title: ETTh2
    path: ETT-small/ETTh2.csv
    rows: 17420
    series: 7
    frequency: h
    sha256: a3dc2c597b9218c7ce1cd55eb77b283fd459a1d09d753063f944967dd6b9218b
    borders: [8640, 11520, 14400]
  ettm1:
    title: ETTm1
    path: ETT-small/ETTm1.csv
    rows: 69680
    series: 7
    frequency: 15min
    sha256: 6ce1759b1a18e3328421d5d75fadcb316c449fcd7cec32820c8dafda71986c9e
    borders: [34560, 46080, 57600]
  ettm2:
    title: ETTm2
    path: ETT-small/ETTm2.csv
    rows: 69680
    series: 7
    frequency: 15min
    sha256: db973ca252c6410a30d0469b13d696cf919648d0f3fd588c60f03fdbdbadd1fd
    borders: [34560, 46080, 57600]
  exchange:
    title: Exchange
    path: exchange_rate/exchange_rate.csv
    rows: 7588
    series: 8
    frequency: D
    sha256: 48b4d9d3d508f5104162e85b9a6042e3557fde11aa9f2944eba8c0d0efc89842
  weather:
    title: Weather
    path: weather/weather.csv
    rows: 52696
    series: 21
    frequency: 10min
    sha256: 34ee981d07313e51da2a50bb600072c8ae4a69cb4b0651f4cb93a069d7a2ba63
  electricity:
    title: Electricity
    path: electricity/electricity.csv
    rows: 26304
    series: 321
    frequency: h
    sha256: 7e45845d54c5219bad0ae6bc1b5316cf8ff9cead5d33fa998a5a51c2e4a497ad
    settings: {model.weekly: true}
  traffic:
    title: Traffic
    path: traffic/traffic.csv
    rows: 17544
    series: 862
    frequency: h
    sha256: cb06463d56fa17d87f47027cd9389ceae82a69eddee51cdb61480e120dab0b16
    settings: {model.weekly: true}
