"""Differentiating a solution through the conditions that make it one."""

from dataclasses import replace

import torch
from torch import Tensor

from torchplan.nn.newton import solve_definite
from torchplan.nn.program import Inputs, Program

_REDUNDANCY = 1e-11  # lets active constraints be linearly dependent


def input_gradients(
    program: Program, x: Tensor, free: Tensor, multipliers: Tensor, grad: Tensor
) -> tuple[Tensor, ...]:
    """The gradient in each of the program's inputs, from the `grad` [n_spots] in its solution.

    In the `free` variables the Lagrangian L is stationary, and the active constraints c are zero.
    With H and J their derivatives in x, solve H u + J'v = grad and J u = 0. The gradient in an
    input is then that of -(u . dL/dx + v . c). Adding J'J to H changes nothing, as J u = 0, and
    makes it positive definite.
    """
    columns, active = free.nonzero()[:, 0], multipliers > 0
    hessian, jacobian = program.second_order(program.coefs(x), multipliers, columns)
    hessian.addmm_(jacobian.T, jacobian, alpha=program.scale)
    right = torch.nn.functional.pad(grad * program.mimic.unit, (0, len(program.capped)))[columns]
    solved = solve_definite(hessian, torch.cat([right[:, None], jacobian.T], 1))
    u, responses = solved[:, 0], solved[:, 1:]
    schur = jacobian @ responses
    schur.diagonal().add_(_REDUNDANCY / program.scale)
    v = solve_definite(schur, (jacobian @ u)[:, None])[:, 0]
    u = u - responses @ v

    with torch.enable_grad():
        inputs = Inputs(*(value.clone().requires_grad_() for value in program.inputs))
        program, x = replace(program, inputs=inputs), x.clone().requires_grad_()
        value, excess = program.evaluate(x, program.doses(program.coefs(x)))
        (slope,) = torch.autograd.grad(value + multipliers @ excess, x, create_graph=True)
        residual = slope[columns] @ u + excess[active] @ v
        return torch.autograd.grad(-residual, inputs, materialize_grads=True)
