"""A callable on tensors: its transpose and its derivatives in its parameters, from autograd."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import scipy.sparse.linalg
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._types import Host
from . import choice
from .pattern import Pattern, Sampler
from .torch_backend import coalesced, detached, full_precision, in_layout_of

# The graphs of so many products are held at once.
_BATCH = 16
# Two evaluations of one map may differ by eps to this power: sums on a GPU have no fixed order.
_AGREEMENT = 0.75
_unpack_dual: Any = forward_ad.unpack_dual


def refuse_tangent(value: Any) -> None:
    """It would be dropped without a word, as would the wrapper of a torch.func transform."""
    if not isinstance(value, Tensor):
        return
    detached(value)
    if value.layout == torch.strided and _unpack_dual(value).tangent is not None:
        raise NotImplementedError(
            "xsketch.autograd has no forward mode; use torch.autograd.grad or backward()."
        )


class CallableMatrix:
    def __init__(self, A: Any) -> None:
        is_foreign = choice.has_entries(A) or isinstance(A, scipy.sparse.linalg.LinearOperator)
        if is_foreign or not (callable(A) or hasattr(A, "__matmul__")):
            raise TypeError(
                f"A must be a tensor or a callable on tensors, not {type(A).__name__}. Pass "
                "torch.as_tensor(A) or torch.sparse_coo_tensor(...), or call xsketch.funm_gradient."
            )
        self._multiply = A if callable(A) else A.__matmul__
        #: Until a result has shown the dtype of the products.
        self._dtype = torch.bool
        self.params: list[Tensor] = []

    def __call__(self, v: Tensor) -> Tensor:
        try:
            image = self._multiply(v := self._promoted(v))
        except RuntimeError as error:
            error.add_note(f"A was given a vector of {v.dtype}, as b and t ask for.")
            raise
        refuse_tangent(image)
        return image

    def _promoted(self, v: Tensor) -> Tensor:
        """A copy, on which A may work in place."""
        return v.to(torch.promote_types(v.dtype, self._dtype), copy=True)

    def record(self, x: Tensor, order: int, listed: Sequence[Tensor]) -> list[Tensor]:
        """Note the map that has given x, and return the tensors that its gradient goes to."""
        self._dtype = x.dtype
        self._order = order
        self._device = x.device
        v = self._probes()[0].requires_grad_()
        # What two products both use was made outside them. The graph behind it is not ours to walk.
        with _Arguments() as before:
            self(v)
        with _Arguments() as now:
            image = self(v)
        outside = [*listed, *(now.seen[key] for key in now.seen if key in before.seen)]
        self.params = [each for each in _sources(image, outside) if each is not v]
        self._marks = list(self._fingerprint())
        return self.params

    def for_gradient(self) -> tuple[Any, Pattern]:
        """Its transpose, and where its gradient goes."""
        for before, now in zip(self._marks, self._fingerprint(), strict=True):
            if (before - now).norm() > torch.finfo(now.dtype).eps ** _AGREEMENT * before.norm():
                raise RuntimeError(
                    "The callable A has changed since the forward pass, as a lambda does that uses "
                    "the variable of a loop. Bind that: lambda v, k=k: ..., or functools.partial."
                )
        return _Transpose(self), _Parameters(self._order, self)

    def _probes(self) -> tuple[Tensor, Tensor]:
        generator = torch.Generator().manual_seed(0)
        v, u = torch.randn(2, self._order, dtype=self._dtype, generator=generator)
        return v.to(self._device), u.to(self._device)

    def _fingerprint(self) -> Iterator[Tensor]:
        """A product; and its derivatives, which tell equal parameters apart."""
        v, u = self._probes()
        with torch.no_grad(), full_precision(v):
            image = self(v).clone()
        yield image  # first, since the graph of a callable that has changed may be gone
        with torch.no_grad(), full_precision(v):
            derivatives = self.derivatives(u[None], v[None])
        yield derivatives

    def derivatives(self, left: Tensor, right: Tensor) -> Tensor:
        """Of the sum of left[j]^T A right[j], in the parameters' real and imaginary parts."""
        left = self._promoted(left)
        size = sum(_real_size(each) for each in self.params)
        total = left.new_zeros(size)
        for first in range(0, len(left) * bool(size), _BATCH):
            own = slice(first, first + _BATCH)
            with torch.enable_grad():
                value = (left[own] * torch.stack([self(v) for v in right[own]])).sum()
                parts = [(1, value.real), (1j, value.imag)] if value.is_complex() else [(1, value)]
            with _held_fixed(self.params):
                for factor, part in parts * value.requires_grad:
                    found = torch.autograd.grad(
                        part, self.params, retain_graph=True, materialize_grads=True
                    )
                    total += factor * torch.cat([*map(_real_vector, self.params, found)])
        return total


class _Transpose:
    """x -> A^T x. Since A is linear, the graph of one product serves every x."""

    def __init__(self, A: CallableMatrix) -> None:
        self._A = A
        self._graphs: dict[torch.dtype, tuple[Tensor, Tensor]] = {}

    def __call__(self, x: Tensor) -> Tensor:
        if x.dtype not in self._graphs:
            with torch.enable_grad():
                v = torch.zeros_like(self._A._promoted(x), requires_grad=True)
                self._graphs[x.dtype] = v, self._A(v)
        v, image = self._graphs[x.dtype]
        if not image.requires_grad:
            raise ValueError("PyTorch cannot differentiate A(v) in v; write A with its operations.")
        (found,) = torch.autograd.grad(
            image, v, x.to(image.dtype).conj(), retain_graph=True, materialize_grads=True
        )
        return found.conj().resolve_conj()


@dataclass(frozen=True)
class _Parameters(Pattern):
    A: CallableMatrix

    bounds_norm = False

    @property
    def size(self) -> int:
        return sum(map(_real_size, self.A.params))

    def sample(self, backend: Sampler, left: Tensor, weights: Host, right: Tensor) -> Tensor:
        return self.A.derivatives(backend.upload(weights)[:, None] * left, right)

    def matrix(self, backend: Sampler, values: Tensor) -> list[Tensor]:
        parts = torch.split(values.real, [_real_size(each) for each in self.A.params])
        return [*map(_shaped_as, self.A.params, parts)]


def _entries(x: Tensor) -> Tensor:
    return x if x.layout == torch.strided else coalesced(x).values()


def _real_size(param: Tensor) -> int:
    return _entries(param).numel() * (1 + param.is_complex())


def _real_vector(param: Tensor, gradient: Tensor) -> Tensor:
    if param.layout == torch.strided:
        values = gradient.to_dense()
    else:
        gradient = gradient if gradient.layout == torch.strided else coalesced(gradient)
        values = _entries(gradient.sparse_mask(coalesced(param)))
    return (torch.view_as_real(values.resolve_conj()) if values.is_complex() else values).flatten()


def _shaped_as(param: Tensor, parts: Tensor) -> Tensor:
    values = torch.complex(parts[::2], parts[1::2]) if param.is_complex() else parts
    values = values.to(param.dtype).reshape(_entries(param).shape)
    if param.layout == torch.strided:
        return values
    return in_layout_of(param, coalesced(param).indices(), values)


class _Arguments(torch.overrides.TorchFunctionMode):
    """Collects the tensors with gradients that PyTorch's functions are given."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for value in (*args, *(kwargs or {}).values()):
            for each in value if isinstance(value, list | tuple) else [value]:
                if isinstance(each, Tensor) and each.requires_grad:
                    self.seen[id(each)] = each
        return func(*args, **kwargs or {})


def _sources(output: Tensor, ends: Sequence[Tensor]) -> list[Tensor]:
    """Where the output's graph ends, if it is cut at these tensors."""
    cuts = {(x.grad_fn, x.output_nr): x for x in ends}
    stack: list[tuple[Any, int]] = [(output.grad_fn, output.output_nr)]
    seen = set()
    sources = []
    while stack:
        node, _ = edge = stack.pop()
        if node is None or edge in seen:
            continue
        seen.add(edge)
        if (source := cuts.get(edge, getattr(node, "variable", None))) is None:
            stack += node.next_functions
        else:
            sources.append(source)
    return sources


@contextlib.contextmanager
def _held_fixed(params: Sequence[Tensor]) -> Iterator[None]:
    """One of them may be computed from another, which must not get that share twice."""
    with contextlib.ExitStack() as stack:
        for each in params:
            if each.grad_fn is not None:

                def cut(gradients: tuple[Any, ...], own: int = each.output_nr) -> tuple[Any, ...]:
                    return tuple(None if i == own else g for i, g in enumerate(gradients))

                stack.enter_context(each.grad_fn.register_prehook(cut))
        yield
