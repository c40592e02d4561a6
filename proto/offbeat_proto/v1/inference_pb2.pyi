from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Status(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    STATUS_UNSPECIFIED: _ClassVar[Status]
    STATUS_KNOWN: _ClassVar[Status]
    STATUS_ANOMALY: _ClassVar[Status]
    STATUS_WARMING_UP: _ClassVar[Status]
    STATUS_IDLE: _ClassVar[Status]
    STATUS_BAD_SIGNAL: _ClassVar[Status]
STATUS_UNSPECIFIED: Status
STATUS_KNOWN: Status
STATUS_ANOMALY: Status
STATUS_WARMING_UP: Status
STATUS_IDLE: Status
STATUS_BAD_SIGNAL: Status

class StreamRequest(_message.Message):
    __slots__ = ("open", "chunk", "gap", "take_checkpoint")
    OPEN_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    GAP_FIELD_NUMBER: _ClassVar[int]
    TAKE_CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    open: Open
    chunk: Chunk
    gap: Gap
    take_checkpoint: TakeCheckpoint
    def __init__(self, open: _Optional[_Union[Open, _Mapping]] = ..., chunk: _Optional[_Union[Chunk, _Mapping]] = ..., gap: _Optional[_Union[Gap, _Mapping]] = ..., take_checkpoint: _Optional[_Union[TakeCheckpoint, _Mapping]] = ...) -> None: ...

class StreamResponse(_message.Message):
    __slots__ = ("opened", "verdicts", "checkpoint")
    OPENED_FIELD_NUMBER: _ClassVar[int]
    VERDICTS_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    opened: Opened
    verdicts: Verdicts
    checkpoint: Checkpoint
    def __init__(self, opened: _Optional[_Union[Opened, _Mapping]] = ..., verdicts: _Optional[_Union[Verdicts, _Mapping]] = ..., checkpoint: _Optional[_Union[Checkpoint, _Mapping]] = ...) -> None: ...

class Open(_message.Message):
    __slots__ = ("query", "checkpoint", "checkpoint_interval")
    QUERY_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_INTERVAL_FIELD_NUMBER: _ClassVar[int]
    query: Query
    checkpoint: bytes
    checkpoint_interval: int
    def __init__(self, query: _Optional[_Union[Query, _Mapping]] = ..., checkpoint: _Optional[bytes] = ..., checkpoint_interval: _Optional[int] = ...) -> None: ...

class Query(_message.Message):
    __slots__ = ("model", "version", "rate", "false_alarm_rate", "posteriors", "details")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    RATE_FIELD_NUMBER: _ClassVar[int]
    FALSE_ALARM_RATE_FIELD_NUMBER: _ClassVar[int]
    POSTERIORS_FIELD_NUMBER: _ClassVar[int]
    DETAILS_FIELD_NUMBER: _ClassVar[int]
    model: str
    version: int
    rate: float
    false_alarm_rate: float
    posteriors: bool
    details: bool
    def __init__(self, model: _Optional[str] = ..., version: _Optional[int] = ..., rate: _Optional[float] = ..., false_alarm_rate: _Optional[float] = ..., posteriors: _Optional[bool] = ..., details: _Optional[bool] = ...) -> None: ...

class Opened(_message.Message):
    __slots__ = ("model", "offset")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    model: ModelInfo
    offset: int
    def __init__(self, model: _Optional[_Union[ModelInfo, _Mapping]] = ..., offset: _Optional[int] = ...) -> None: ...

class Chunk(_message.Message):
    __slots__ = ("offset", "channels", "samples")
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    CHANNELS_FIELD_NUMBER: _ClassVar[int]
    SAMPLES_FIELD_NUMBER: _ClassVar[int]
    offset: int
    channels: int
    samples: bytes
    def __init__(self, offset: _Optional[int] = ..., channels: _Optional[int] = ..., samples: _Optional[bytes] = ...) -> None: ...

class Gap(_message.Message):
    __slots__ = ("offset", "count")
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    offset: int
    count: int
    def __init__(self, offset: _Optional[int] = ..., count: _Optional[int] = ...) -> None: ...

class TakeCheckpoint(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Checkpoint(_message.Message):
    __slots__ = ("offset", "state")
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    offset: int
    state: bytes
    def __init__(self, offset: _Optional[int] = ..., state: _Optional[bytes] = ...) -> None: ...

class Verdicts(_message.Message):
    __slots__ = ("offset", "count", "status", "label", "score", "p_value", "posteriors", "details")
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    SCORE_FIELD_NUMBER: _ClassVar[int]
    P_VALUE_FIELD_NUMBER: _ClassVar[int]
    POSTERIORS_FIELD_NUMBER: _ClassVar[int]
    DETAILS_FIELD_NUMBER: _ClassVar[int]
    offset: int
    count: int
    status: bytes
    label: bytes
    score: bytes
    p_value: bytes
    posteriors: bytes
    details: bytes
    def __init__(self, offset: _Optional[int] = ..., count: _Optional[int] = ..., status: _Optional[bytes] = ..., label: _Optional[bytes] = ..., score: _Optional[bytes] = ..., p_value: _Optional[bytes] = ..., posteriors: _Optional[bytes] = ..., details: _Optional[bytes] = ...) -> None: ...

class ClassifyRequest(_message.Message):
    __slots__ = ("query", "channels", "samples")
    QUERY_FIELD_NUMBER: _ClassVar[int]
    CHANNELS_FIELD_NUMBER: _ClassVar[int]
    SAMPLES_FIELD_NUMBER: _ClassVar[int]
    query: Query
    channels: int
    samples: bytes
    def __init__(self, query: _Optional[_Union[Query, _Mapping]] = ..., channels: _Optional[int] = ..., samples: _Optional[bytes] = ...) -> None: ...

class ClassifyResponse(_message.Message):
    __slots__ = ("model", "verdicts")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    VERDICTS_FIELD_NUMBER: _ClassVar[int]
    model: ModelInfo
    verdicts: Verdicts
    def __init__(self, model: _Optional[_Union[ModelInfo, _Mapping]] = ..., verdicts: _Optional[_Union[Verdicts, _Mapping]] = ...) -> None: ...

class ListModelsRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListModelsResponse(_message.Message):
    __slots__ = ("models",)
    MODELS_FIELD_NUMBER: _ClassVar[int]
    models: _containers.RepeatedCompositeFieldContainer[ModelInfo]
    def __init__(self, models: _Optional[_Iterable[_Union[ModelInfo, _Mapping]]] = ...) -> None: ...

class GetModelRequest(_message.Message):
    __slots__ = ("model", "version")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    model: str
    version: int
    def __init__(self, model: _Optional[str] = ..., version: _Optional[int] = ...) -> None: ...

class GetModelResponse(_message.Message):
    __slots__ = ("model",)
    MODEL_FIELD_NUMBER: _ClassVar[int]
    model: ModelInfo
    def __init__(self, model: _Optional[_Union[ModelInfo, _Mapping]] = ...) -> None: ...

class ModelInfo(_message.Message):
    __slots__ = ("name", "version", "digest", "classifier", "channels", "rate", "classes", "false_alarm_rate", "warmup", "lag", "details")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    CLASSIFIER_FIELD_NUMBER: _ClassVar[int]
    CHANNELS_FIELD_NUMBER: _ClassVar[int]
    RATE_FIELD_NUMBER: _ClassVar[int]
    CLASSES_FIELD_NUMBER: _ClassVar[int]
    FALSE_ALARM_RATE_FIELD_NUMBER: _ClassVar[int]
    WARMUP_FIELD_NUMBER: _ClassVar[int]
    LAG_FIELD_NUMBER: _ClassVar[int]
    DETAILS_FIELD_NUMBER: _ClassVar[int]
    name: str
    version: int
    digest: str
    classifier: str
    channels: _containers.RepeatedScalarFieldContainer[str]
    rate: float
    classes: _containers.RepeatedScalarFieldContainer[str]
    false_alarm_rate: float
    warmup: int
    lag: int
    details: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, name: _Optional[str] = ..., version: _Optional[int] = ..., digest: _Optional[str] = ..., classifier: _Optional[str] = ..., channels: _Optional[_Iterable[str]] = ..., rate: _Optional[float] = ..., classes: _Optional[_Iterable[str]] = ..., false_alarm_rate: _Optional[float] = ..., warmup: _Optional[int] = ..., lag: _Optional[int] = ..., details: _Optional[_Iterable[str]] = ...) -> None: ...
