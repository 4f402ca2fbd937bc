"""A contract for import-linter, whose own wildcards cannot say "starts with an underscore"."""

from importlinter import Contract, ContractCheck, output


def breaks_privacy(importer, imported):
    """Whether an import reaches a private module of another top-level folder."""
    own, other = importer.split("."), imported.split(".")
    if own[0] != other[0]:
        return False
    if len(other) == 1:
        # The list of public names would lead from any floor to every other.
        return len(own) > 1
    hidden = [at for at, part in enumerate(other) if part.startswith("_")]
    # A private file beside that list belongs to the list alone.
    return bool(hidden) and (len(own) > 1 if hidden[0] == 1 else own[:2] != other[:2])


class PrivateModules(Contract):
    def check(self, graph, verbose):
        found = [
            f"{importer} -> {imported}"
            for importer in sorted(graph.modules)
            for imported in sorted(graph.find_modules_directly_imported_by(importer))
            if breaks_privacy(importer, imported)
        ]
        return ContractCheck(kept=not found, metadata={"imports": found})

    def render_broken_contract(self, check):
        for line in check.metadata["imports"]:
            output.print_error(line, bold=False)
