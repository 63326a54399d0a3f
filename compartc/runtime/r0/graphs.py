"""Searches in directed graphs of names."""

from collections.abc import Iterable, Mapping, Sequence


def reachable(
    edges: Mapping[str, Iterable[str]], starts: Iterable[str], barred: Iterable[str] = ()
) -> set[str]:
    """Return the starts, and all that they lead to without entering `barred`."""
    reached, barred = set(starts), set(barred)
    pending = list(reached)
    while pending:
        fresh = set(edges.get(pending.pop(), ())) - reached - barred
        reached |= fresh
        pending += fresh
    return reached


def joined_groups(names: Sequence[str], links: Iterable[Iterable[str]]) -> list[list[str]]:
    """Return the connected components of these names, in their order. A link joins all its names."""
    edges: dict[str, set[str]] = {name: set() for name in names}
    for link in links:
        ends = [name for name in link if name in edges]
        for name in ends:
            edges[name].update(ends)
    position = {name: i for i, name in enumerate(names)}
    return sorted(strong_components(edges), key=lambda group: position[group[0]])


def strong_components(edges: Mapping[str, Iterable[str]]) -> list[list[str]]:
    """Return the strongly connected components, each after those that it points to (Kosaraju's method).

    The names within each are in the order of `edges`.
    """
    position = {name: i for i, name in enumerate(edges)}
    reversed_edges: dict[str, list[str]] = {name: [] for name in edges}
    for name, others in edges.items():
        for other in others:
            reversed_edges[other].append(name)
    finished = _depth_first(reversed_edges, list(edges), set())
    seen: set[str] = set()
    components = (_depth_first(edges, [name], seen) for name in reversed(finished))
    return [sorted(component, key=position.__getitem__) for component in components if component]


def _depth_first(edges: Mapping[str, Iterable[str]], roots: list[str], seen: set[str]) -> list[str]:
    """Return the unseen nodes that `roots` reach, in postorder, and add them to `seen`."""
    finished, stack = [], [("", iter(roots))]
    while stack:
        following = next((name for name in stack[-1][1] if name not in seen), None)
        if following is None:
            finished.append(stack.pop()[0])
        else:
            seen.add(following)
            stack.append((following, iter(edges[following])))
    return finished[:-1]
