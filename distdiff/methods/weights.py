"""Copy, store and load the weights of any ordinary torch module."""

import copy
from collections.abc import Mapping
from typing import TypeVar

import torch
from torch import Tensor, nn

Tensors = dict[str, Tensor]
Module = TypeVar("Module", bound=nn.Module)


def as_real(tensor: Tensor) -> Tensor:
    """A view of a complex tensor as pairs of real numbers, as Adam treats it."""
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def copy_of(module: Module) -> Module:
    # `weight_norm` keeps the result of a calculation as an attribute, which `deepcopy` refuses.
    attributes = (value for part in module.modules() for value in vars(part).values())
    computed = (one for one in attributes if isinstance(one, Tensor) and not one.is_leaf)
    twin = copy.deepcopy(module, {id(one): one.detach().clone() for one in computed})
    for part in twin.modules():
        if isinstance(part, nn.RNNBase):  # cuDNN wants a recurrent layer's weights in one buffer
            part.flatten_parameters()
    return twin


def weights_of(module: nn.Module) -> dict[str, Tensor]:
    """Give a module's state without complex numbers, which not every release of safetensors can
    store."""
    return {name: as_real(tensor) for name, tensor in module.state_dict().items()}


def load_weights(module: nn.Module, weights: Mapping[str, Tensor], *, strict: bool = True) -> None:
    state = dict(weights)
    for name, own in module.state_dict().items():
        if own.is_complex() and name in state and state[name].shape == as_real(own).shape:
            state[name] = torch.complex(*state[name].unbind(-1))
    module.load_state_dict(state, strict)
