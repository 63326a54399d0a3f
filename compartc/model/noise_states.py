"""A model with noise as a deterministic one, whose Jacobian also gives the diffusion."""

from compartc.language import expressions as ex
from compartc.model import graph as g
from compartc.model.dependencies import CONSTANT
from compartc.model.noise import NOISE_FAMILIES, carriers


def driver_of(noise: str) -> str:
    """Return the name of the compartment that stands for the unit white noise behind a noise."""
    return f"{noise}`driver"


def with_noise_as_states(graph: g.Graph) -> g.Graph:
    """Return the graph in which each noise is made from its driver. The drivers are the last compartments.

    With the driver w, `ou` is a compartment with du/dt = sqrt(2 / time) sd w - u / time, and `walk` one with
    du/dt = sd w. `white` is the let sd w, and `gamma` is 1 + sd w, which has its mean and variance.

    A filter starts all these at 0. So their initial values are free to tell it the arguments: a driver's is
    `sd`, and that of an `ou` is its `time`. The `needs` of lets are left as they were.
    """
    lasting: dict[str, g.Compartment] = {}
    drivers: dict[str, g.Compartment] = {}
    lets: dict[str, g.Let] = {}
    flows = list(graph.flows)
    for name, noise in graph.noises.items():
        axes, span, own = noise.axes, noise.span, ex.own_indices(noise.axes)
        sd, *time = noise.arguments
        drivers[driver_of(name)] = g.Compartment(name=driver_of(name), axes=axes, initial=sd, span=span)
        value = ex.multiply([sd, ex.reference(driver_of(name), own)])
        if noise.family in ("white", "gamma"):
            value = ex.add([ex.ONE, value]) if noise.family == "gamma" else value
            lets[name] = g.Let(name=name, axes=axes, value=value, is_output=False, needs=CONSTANT, span=span)
            continue
        place = ex.reference(name, own)
        if time:
            root = ex.Call((ex.multiply([ex.exact(2)], time),), "sqrt")
            value = ex.subtract(ex.multiply([root, value]), ex.multiply([place], time))
        lasting[name] = g.Compartment(name=name, axes=axes, initial=time[0] if time else ex.ONE, span=span)
        flows.append(g.Flow(sources=(), targets=(g.Share(place=place),), rate=value, span=span))
    noisy = carriers(graph, NOISE_FAMILIES)
    order = (*(x for x in graph.order if x not in noisy), *lets, *(x for x in graph.order if x in noisy))
    changes = {
        "noises": {},
        "compartments": graph.compartments | lasting | drivers,
        "lets": graph.lets | lets,
        "flows": tuple(flows),
        "order": tuple(dict.fromkeys(order)),
    }
    return graph.model_copy(update=changes)
