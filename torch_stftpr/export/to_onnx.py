"""``export_onnx``: trace, translate, tidy, check and write."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.torch_version import TorchVersion

from ..core.runtime import FREE_SIZES_SINCE
from ..pipeline.stream import StreamingSpectrogramInversion
from .checking import check, resized
from .live import StatelessStream
from .preparing import for_inference, lowered, refuse_what_cannot

# The newest for which onnxruntime's CUDA provider has Pad in every release that we support (onnxruntime#26393).
_OPSET = 18


def _require_tools() -> None:
    if TorchVersion(torch.__version__) < FREE_SIZES_SINCE:
        raise RuntimeError(
            f"export_onnx needs torch {FREE_SIZES_SINCE} or newer, but this is {torch.__version__}. Upgrade it."
        )
    for name in ("onnx", "onnxscript", "onnxruntime"):
        try:
            import_module(name)
        except ImportError as error:
            raise ImportError(
                f'export_onnx needs {name}, which is missing. Run: pip install "torch-stftpr[onnx]"'
            ) from error


def _examples(model: Any, inputs: Any, dynamic_shapes: Any) -> tuple[tuple[Tensor, ...], Any]:
    """The checked inputs and their free axes. Tracing would fix a size of one, so a free axis gets two."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, but is a {type(model).__name__}. Wrap it in one.")
    if not (isinstance(inputs, tuple) and inputs and all(isinstance(x, Tensor) and x.is_cpu for x in inputs)):
        raise TypeError(
            f"inputs must be a tuple of tensors on the CPU, but is {inputs!r:.60}. For one, pass (x.cpu(),)."
        )
    examples = [x.detach().contiguous() for x in inputs]
    if dynamic_shapes is not None:
        return tuple(examples), dynamic_shapes
    # In the layout (frame, band) the length is the last axis but one. An axis that the model fixes stays fixed.
    shapes = tuple({axis % x.ndim: Dim.AUTO for axis in (0, -2, -1) if x.ndim} for x in examples)
    if all(len(x) == 1 for x in examples if x.ndim):
        examples = [resized(x, 0, 2) if x.ndim else x for x in examples]
    return tuple(examples), shapes


def _at_other_sizes(program: ExportedProgram, examples: Sequence[Tensor]) -> list[Tensor]:
    """The ``examples``, longer along each axis that stayed free; or shorter if the program allows no more."""
    nodes = [node for node in program.graph.nodes if node.name in program.graph_signature.user_inputs]
    others = {}
    for node, x in zip(nodes, examples, strict=True):
        for size, given in zip(node.meta["val"].shape, x.shape, strict=True):
            if isinstance(size, torch.SymInt) and size.node.expr.is_Symbol:
                limits = program.range_constraints[size.node.expr]
                longer = given + given // 6 * 2 + 1
                others[size.node.expr] = longer if longer <= limits.upper else max(given - 1, limits.lower)
    inputs = []
    for node, x in zip(nodes, examples, strict=True):
        for axis, size in enumerate(node.meta["val"].shape):
            x = resized(x, axis, int(size.node.expr.subs(others))) if isinstance(size, torch.SymInt) else x
        inputs.append(x)
    return inputs


def _as_step(stream: StreamingSpectrogramInversion, inputs: Sequence[Tensor]) -> tuple[StatelessStream, Any, Any]:
    """The step of a ``stream``, its example of a frame and a state, and their free axis, which is the batch."""
    step = StatelessStream(stream)
    frame = inputs[0].float()
    if len(inputs) != 1 or frame.ndim != 3 or stream.invert.rows_first(frame).shape[-1] != 1:
        raise ValueError(
            f"a stream's inputs must be one frame with one batch axis, but have the shapes "
            f"{[tuple(x.shape) for x in inputs]}. Pass (frames[:, :, :1],), in the layout that the stream takes."
        )
    frame = resized(frame, 0, 2)
    state = step.begin(frame)
    batch = {0: Dim("batch")}
    return step, (frame, *state), (batch, (batch,) * len(state))


def _translated(program: ExportedProgram, model: nn.Module) -> Any:
    count = len(program.graph_signature.user_outputs)
    inputs = None
    outputs = ["output"] if count == 1 else [f"output_{index}" for index in range(count)]
    if isinstance(model, StatelessStream):
        inputs = ["frame", *model.state_names]
        outputs = ["samples", *(f"new_{name}" for name in model.state_names)]
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)  # It would list the operations of other packages that it does not need.
    try:
        result: Any = torch.onnx.export(
            program,
            input_names=inputs,
            output_names=outputs,
            opset_version=_OPSET,
            dynamo=True,
            optimize=False,
            verbose=False,
        )
    finally:
        logger.setLevel(level)
    if isinstance(model, StatelessStream):
        result.model.metadata_props["padding"] = str(model.padding)
    return result


def _tidied(result: Any) -> bytes:
    """The optimised file's bytes. ONNX's own optimiser would drop small floors, so that silence gave NaN."""
    passes = import_module("onnx_ir.passes.common")
    # Our tables are kept in double precision, and would be stored so if their casts stayed.
    import_module("onnxscript.optimizer").fold_constants(
        result.model, should_fold=lambda node: node.op_type == "Cast" or None
    )
    for step in (
        passes.RemoveUnusedNodesPass(),
        passes.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0),
        passes.DeduplicateHashedInitializersPass(),
        passes.CommonSubexpressionEliminationPass(),
        passes.ClearMetadataAndDocStringPass(),  # It holds the Python stack of each node.
    ):
        step(result.model)
    proto = result.model_proto
    del proto.graph.value_info[:]
    return proto.SerializeToString()


@contextmanager
def _stage(bar: Any, name: str) -> Iterator[None]:
    bar.set_postfix_str(name)
    yield
    bar.update()


def export_onnx(
    model: nn.Module, inputs: tuple[Tensor, ...], path: str | PathLike[str], dynamic_shapes: Any = None
) -> None:
    """Writes ``model``, which is or holds an inversion or a measurement, to one ONNX file.

    The model is exported in evaluation mode, and a ``SpectrogramInversion`` by its pyramid; both are left as they were.
    Before the file is written, it is run in onnxruntime at another batch size and length. That takes a minute or two in
    all, so a bar shows the progress. It needs the ``onnx`` extra.

    Of a ``StreamingSpectrogramInversion`` with ``lookahead=0`` it writes one step. That takes ``frame`` and the state,
    and returns ``samples`` and the new state in the same order. The state is float32, has the batch first, and begins
    as zeros. The metadata ``padding`` counts the first samples, which come before the sound.

    Args:
        model: takes real tensors, and returns such.
        inputs: an example of its arguments, on the CPU. Give it at least five frames, or a stream one.
        path: the path of the file.
        dynamic_shapes: the free axes of each input, as in ``torch.export``. By default those are the first and the
            last, and the one before the last if that counts frames.

    Raises:
        ValueError: if the model holds a layer that does not export. The message names it.
        RuntimeError: if the file does not give what the model gives, or if torch is too old.
        ImportError: without the ``onnx`` extra.
    """
    from tqdm import tqdm  # These two are imported late, since the modules need nothing but torch.

    from ..files.whole import whole_file

    examples, shapes = _examples(model, inputs, dynamic_shapes)
    if isinstance(model, StreamingSpectrogramInversion):
        model, examples, shapes = _as_step(model, examples)
    else:
        refuse_what_cannot(model)
    _require_tools()
    layout = "{desc}: {n} of {total} steps, {elapsed}{postfix}"
    with tqdm(desc="export_onnx", total=4, bar_format=layout) as bar, torch.no_grad(), for_inference(model):
        model(*examples)  # A wrong input gets the layer's own error, and at once.
        with _stage(bar, "tracing"), lowered(model):
            program = torch.export.export(model, examples, dynamic_shapes=shapes, strict=False)
        with _stage(bar, "translating"):
            result = _translated(program, model)
        with _stage(bar, "tidying"):
            data = _tidied(result)
        with _stage(bar, "checking"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of the sizes that we chose.
            session = import_module("onnxruntime").InferenceSession(data, providers=["CPUExecutionProvider"])
            if isinstance(model, StatelessStream):
                model.check(session, examples[0])
            else:
                check(session, model, _at_other_sizes(program, examples))
    with whole_file(path) as stream:
        stream.write(data)
