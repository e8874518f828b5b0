"""Every setting, with its default and its valid range. The defaults are the `default` preset."""

import json
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

LONGEST_SEASON = 1440  # steps; a longer cycle of the calendar needs a network that asks for it
Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Beta = Annotated[float, Field(gt=0, lt=1)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Border = int | float | str
_BORDER = re.compile(r"0|[1-9]\d*|[01]\.\d+")
Preset = Literal["default", "paper", "large", "flow", "csdi", "tmdm", "d3u", "nsdiff", "cndiff"]
Sampler = Literal["calibrated", "early", "full", "instance"]
Objective = Literal["mse", "mae", "crps"]
Precision = Literal["auto", "float32", "tf32", "bfloat16", "float16"]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )


class ReadingConfig(Section):
    header_row: Annotated[int, Field(ge=0)] | None = None
    """Row of the column names, counted from 1, or 0 for none; detected if unset."""
    layout: Literal["columns", "rows", "grid"] | None = None
    """A row per time, a row per series, or a row per year with a column per month or quarter."""
    time_column: str | tuple[str, ...] | None = None
    """Column of times, or the columns of their parts; `[]` counts the rows; detected if unset."""
    time_format: str | None = None
    """`date`, `epoch`, `serial`, `count`, or codes such as `%d/%m/%Y` or `%G %V`."""
    id_column: str | tuple[str, ...] | None = None
    """Column or columns that name the series; `[]` for none; detected if unset."""
    targets: tuple[str, ...] | None = None
    """Columns to forecast; detected if unset."""
    frequency: str | None = None
    """The time step, such as `15min`, `B`, `MS` or `h Mon-Fri 09:00-16:00`; detected if unset."""
    aggregate: Literal["mean", "sum", "min", "max", "last"] | None = None
    """How several rows in one step become its value."""
    fill: float | None = None
    """The value of a step that has no row, such as 0 for days without a sale."""
    timezone: str | None = None
    """Zone of the times, such as `Europe/Berlin`."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """Order of day, month and year, for files that leave it open."""
    decimal: Literal[".", ","] | None = None
    """Decimal mark, for files that leave it open."""
    encoding: str | None = None
    """Text encoding; detected if unset."""
    sheet: str | None = None
    """Sheet of a workbook, or file of a zip archive; the fullest if unset."""
    missing: tuple[float, ...] | None = None
    """Numbers that stand for a missing value, such as -9999; `[]` for none; detected if unset."""
    skip_bad_times: bool = False
    """Leave out rows of data whose time cannot be read, instead of refusing the table."""
    all_numbers: bool = False
    """Also forecast columns that repeat the time, count the rows or describe their series."""
    known: tuple[str, ...] = ()
    """Covariates whose future values are given, such as prices and promotions."""
    observed: tuple[str, ...] = ()
    """Covariates that are known only up to the present."""
    static: tuple[str, ...] = ()
    """Covariates with one value per series."""
    holidays: str | None = None
    """A country whose public holidays are a covariate, such as `DE`, or `DE-BY` for a region."""
    related: bool | tuple[str, ...] = False
    """Let series inform each other: `all`, or those that agree in these key or static columns."""

    @field_validator("related", mode="before")
    @classmethod
    def _all_or_columns(cls, given: Any) -> Any:
        lone = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
        return bool(lone) if isinstance(lone, bool) or lone == "all" else given or False

    @property
    def covariates(self) -> tuple[str, ...]:
        return (*self.known, *self.observed, *self.static)

    @property
    def has_covariates(self) -> bool:
        """Whether there is any covariate."""
        return bool(self.covariates or self.holidays)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        roles = [*self.covariates, *(self.targets or ())]
        if twice := [name for name in self.covariates if roles.count(name) > 1]:
            raise ValueError(f"column {twice[0]!r} can have only one role")
        return self


class DataConfig(Section):
    dataset: str | None = None
    """A benchmark's name, or `demo`, which is synthetic and is used if no data is named."""
    path: str | None = None
    """A file of your own."""
    horizon: Count = 96
    """Steps to forecast."""
    context: Annotated[int, Field(ge=2)] | None = None
    """Steps of history per forecast; if unset, chosen from the data's seasons and length."""
    longest_context: Annotated[int, Field(ge=4)] = 8192
    """The most that such a choice may take."""
    seasons: Annotated[tuple[Annotated[float, Field(ge=2)], ...], Field(max_length=2)] | None = None
    """Steps in the cycles that the prior looks for, the shorter first; detected if unset."""
    own_cycles: bool | None = None
    """Search each series for other cycles too; if unset, where the network can use them."""
    whole_windows: bool = False
    """Align the series in time and read all of them together; set for a method that mixes them."""
    validation_fraction: Beta = 0.1
    """Share of the data that chooses the checkpoint, t_δ and calibration."""
    test_fraction: Fraction = 0.2
    """Share of the data held out for scores; 0 holds out nothing."""
    borders: Annotated[tuple[Border, ...], Field(min_length=2, max_length=3)] | None = None
    """In place of the fractions: where validation and test begin, and perhaps where test ends. Each
    is a time, or a number of steps. Two decimals are shares of each series' own length."""
    guard: bool = True
    """Ignore lone spikes, respect constants and floors of zero, and recognise a renamed series."""

    @field_validator("borders", mode="before")
    @classmethod
    def _rows_or_times(cls, given: Any) -> Any:
        """A flag gives numbers as text, and YAML gives dates as objects."""
        if not isinstance(given, list | tuple):
            return given
        return [json.loads(text) if _BORDER.fullmatch(text) else text for text in map(str, given)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.dataset and self.path:
            raise ValueError("give --dataset or --data, not both")
        if self.validation_fraction + self.test_fraction > 0.9:
            raise ValueError("validation_fraction and test_fraction must sum to at most 0.9")
        return self


class ModelConfig(Section):
    prior: str = "auto"
    """Weights to start from: `auto`, `none`, a shipped prior's name, or a `pretrain` folder."""
    members: tuple[dict[str, Any], ...] | None = None
    """Further networks to train and combine, each as its settings; if unset, as the data allows."""
    network: str | None = None
    """`patch`, the paper's; another built-in one; a plugin's; or if unset, as `prior` needs."""
    options: dict[str, Any] = {}
    """The network's own settings, each as `model.options.NAME`."""
    patch: Count | None = None
    """Steps per token; if unset, up to 48, leaving six tokens in the context or the horizon."""
    width: Annotated[int, Field(ge=2)] = 64
    """Size of a token."""
    heads: Count = 2
    """Attention heads."""
    feedforward: Count = 128
    """Hidden size of each block's MLP."""
    encoder_layers: Count = 2
    """Blocks over the context."""
    decoder_layers: Count = 1
    """Blocks over the noisy future."""
    dropout: Annotated[float, Field(ge=0, le=0.95)] = 0.15
    """Dropout in every block."""
    zero_gates: bool = False
    """Start each block as the identity, as DiT's adaLN-Zero does, and not with open gates."""
    affine_revin: bool = False
    """Learn RevIN's gain and shift for each series."""
    series_embedding: bool = True
    """Learn a vector per series."""
    seasonal_profile: bool = True
    """Learn a value per series and step of the season."""
    weekly: bool = False
    """Let that profile and the clock run over the week, where steps are shorter than a day."""
    profile_gain: bool = True
    """Scale the profile by how strongly each context shows it."""
    clock_embedding: bool = True
    """Tell the network where in the season the forecast starts."""
    scale_embedding: bool = True
    """Tell the network the context's deviation, which RevIN hides."""
    precondition: bool = True
    """Weight the noisy input by its signal, and add it to the output; for a clean prediction."""
    quantile_head: bool = True
    """Predict quantiles beside the clean estimate."""
    quantiles: Literal["auto", "direct", "samples"] = "auto"
    """Read from one call of the network or from samples; `auto` is `direct` if it has a head."""
    samples: Annotated[int, Field(ge=2, multiple_of=2)] = 64
    """Samples that such quantiles are read from, in pairs of opposite noise."""
    linear_blend: bool = True
    """Let a ridge regression join the ensemble, with up to half the weight."""
    shrinkage: bool = True
    """Let a naive forecast join it, unless validation clearly favours the other members."""
    covariate_dropout: Annotated[float, Field(ge=0, le=0.95)] = 0.2
    """Dropout where the covariates' recent window is read."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.width % self.heads:
            nearest = max(1, round(self.width / self.heads)) * self.heads
            raise ValueError(f"width must be a multiple of heads ({self.heads}), such as {nearest}")
        return self


class DiffusionConfig(Section):
    process: str = "vp"
    """`vp`, DDPM's variance-preserving process; `flow`, for flow matching; or a plugin's."""
    prediction: Literal["clean", "noise", "velocity"] = "clean"
    """What the network returns."""
    schedule: str = "linear"
    """The noise schedule: `linear`, `quadratic`, `cosine`, `sigmoid` or a plugin's."""
    steps: Count = 1000
    """Diffusion steps, T."""
    beta_start: Beta = 0.0001
    """β at t = 1; the cosine schedule ignores it."""
    beta_end: Beta = 0.1
    """β at t = T; the cosine schedule ignores it."""
    p: Annotated[float, Field(ge=0, le=1)] | None = 0.9
    """Probability of training on a step from t_δ up; unset draws steps uniformly."""
    method: str = "ddim"
    """The reverse step: `ddim`, `ddpm`, `dpm` for DPM-Solver++ (2M), or a plugin's."""
    spacing: Literal["time", "snr"] = "time"
    """Whether the reverse steps are even in t or in the log of the signal-to-noise ratio."""
    sampling_steps: Count = 20
    """Reverse steps, M."""
    eta: Annotated[float, Field(ge=0, le=1)] = 1.0
    """DDIM's η: 0 is deterministic."""
    signal_floor: Fraction = 0.01
    """Steps whose signal, α or √ᾱ, is at most this are pure noise; sampling starts at the last."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.sampling_steps > self.steps:
            raise ValueError(f"sampling_steps must be at most steps ({self.steps})")
        if self.beta_start > self.beta_end:
            raise ValueError(f"beta_start must be at most beta_end ({self.beta_end})")
        return self


class PilotConfig(Section):
    windows: Count = 128
    """Pilot windows, N."""
    samples: Count = 100
    """Trajectories per window, S."""
    bounded: bool | None = True
    """Cut each epoch's pilot to fit `training.monitoring_share`. If unset, a run on GPUs also ends
    with the whole pilot, for its final t_δ."""
    score: Literal["mean", "train_error", "validation_error"] = "mean"
    """The label-free mean, or an oracle's squared error."""
    first_step: Count | None = None
    """Also run it after this many steps of the first epoch, so that `diffusion.p` acts sooner."""


class TrainingConfig(Section):
    epochs: Count | None = None
    """Most epochs; if unset, enough for four passes over the rows, but between 4 and 12."""
    steps_per_epoch: Count | None = None
    """If unset, one pass over the rows, but between 100 steps and `longest_epoch`."""
    longest_epoch: Count | None = 400
    """The most steps that such an epoch may take; unset allows a whole pass."""
    max_steps: Count | None = None
    """Most optimiser steps of the whole run; the learning rate decays to this end."""
    batch_size: Count = 256
    """Rows, each one series in one window, per optimiser step over all ranks."""
    batch_windows: Count | None = None
    """Take this many windows with all their series, until you set `batch_size`."""
    scale: Count | None = 1
    """Multiplies `batch_size`, and its root the learning rate; if unset, it follows the ranks."""
    accumulation: Count | None = 1
    """Parts that a rank's share of the batch is split into; if unset, as memory requires."""
    learning_rate: Positive = 0.002
    """Adam's peak rate."""
    decay: Literal["cosine", "steps", "none"] = "cosine"
    """How it falls: along a cosine to zero, tenfold at 75% and at 90% of the run, or not at all."""
    warmup_steps: Annotated[int, Field(ge=0)] = 30
    """Steps over which the rate rises, at most a tenth of the run."""
    weight_decay: Annotated[float, Field(ge=0)] = 0.2
    """Decoupled decay of the transformer's matrices."""
    clip_norm: Positive | None = None
    """Largest norm of the gradient."""
    averaging: Fraction = 0.99
    """Decay of the moving average of weights that is validated and kept; 0 keeps the last."""
    loss: str = "paper"
    """`paper`, which is L1 plus a Fourier term; `mse`; or a plugin's."""
    fourier: Literal["magnitude", "squared", "none"] = "magnitude"
    """How the spectrum of the error joins the paper's loss."""
    lead_decay: Annotated[float, Field(ge=0, le=4)] = 0.5
    """Its L1 term weighs lead k by k to the minus this power; 0 weighs all leads alike."""
    objective: Objective = "mse"
    """Validation score that ranks a search's trials; its product with MAE picks the epoch."""
    margin: Fraction = 0.0
    """Share by which a later epoch must lower that product to count as better."""
    patience: Count = 3
    """Epochs without a better one before training stops, or cools down."""
    cooldown: Annotated[int, Field(ge=0)] = 0
    """Epochs that then go on from the best one, while the learning rate falls to zero."""
    refit: bool = True
    """After the held-out part is fixed, let the delivered model learn from all the data."""
    monitoring_share: Positive = 0.2
    """Cost of pilot and validation together, as a share of the training steps' cost."""
    validation_rows: Count | None = None
    """Rows validated each epoch; if unset, as many as `monitoring_share` allows."""
    seed: Seed = 0
    """Seed of the weights, batches and training noise."""

    @property
    def rows(self) -> int:
        """The rows of a batch that is not made of whole windows."""
        return self.batch_size * (self.scale or 1)


class EvaluationConfig(Section):
    sampler: Sampler = "calibrated"
    """How forecasts are drawn for scores."""
    samples: Count = 100
    """Samples per forecast, S."""
    mean: Literal["distribution", "centre", "early"] = "distribution"
    """A calibrated forecast's `mean`. `early` is the paper's, of 30 samples stopped at t_δ, and
    `metrics.json` scores it; otherwise it scores the centre."""
    stop: Count | None = None
    """The timestep at which `early` stops, in place of t_δ."""
    paired: bool = False
    """Draw samples in pairs of opposite noise, which cancels most of their mean's own error."""
    stride: Count | None = None
    """Steps between the origins that are scored; if unset, as few as the budget allows."""
    windows: Count | None = None
    """Without a `stride`, score at least so many origins, whatever they cost."""
    teraflops: Positive | None = None
    """What scoring may spend without either; if unset, 2 on CPUs, and no limit on GPUs."""
    seed: Seed = 0
    """Seed of the sampling noise in the pilot, validation and scores."""


class RuntimeConfig(Section):
    precision: Precision = "auto"
    """`auto` follows the launcher's `mixed_precision`, or else takes a native half precision."""
    threads: Count | None = None
    """CPU threads per rank; if unset, the cores are shared among the machine's ranks."""
    graphs: bool | Literal["auto"] = "auto"
    """Replay the training step as one CUDA graph, on one GPU and where it equals the eager step."""
    compile: bool | Literal["auto"] = "auto"
    """`auto` compiles the blocks on a GPU, where the planned work pays for it. `true` compiles them
    anywhere, and in training the whole loss."""
    memory_mb: Count | None = None
    """Per chunk of sampling, and four times it in training: 256 on a CPU, 2,048 on a GPU."""
    timeout_seconds: Positive = 600
    """How long ranks wait for a silent one before the job ends."""
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 300
    """Longest time between checkpoints within an epoch; every epoch ends with one."""


class LoggingConfig(Section):
    trackers: tuple[str, ...] = ()
    """Accelerate's trackers, such as `wandb` and `mlflow`, that get what TensorBoard gets."""
    project: str = "distdiff"
    """The project or experiment that they file the run under."""


class Config(Section):
    preset: Preset = "default"
    """The recipe to start from: `default`, `paper`, `large`, `flow`, or one of the rivals `csdi`,
    `tmdm`, `d3u`, `nsdiff` and `cndiff`."""
    data: DataConfig = DataConfig()
    reading: ReadingConfig = ReadingConfig()
    model: ModelConfig = ModelConfig()
    diffusion: DiffusionConfig = DiffusionConfig()
    pilot: PilotConfig = PilotConfig()
    training: TrainingConfig = TrainingConfig()
    evaluation: EvaluationConfig = EvaluationConfig()
    runtime: RuntimeConfig = RuntimeConfig()
    logging: LoggingConfig = LoggingConfig()
    asked: dict[str, Any] = {}
    """What the user set, apart from what a preset, a recipe or the data decided."""

    @property
    def context(self) -> int:
        """The context of a config that has been resolved against its data."""
        if self.data.context is None:
            raise RuntimeError("The config has not been resolved against data.")
        return self.data.context
