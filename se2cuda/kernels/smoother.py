"""Transport results stored in format version 1 keep their kernel in a class of this name."""


class Smoother:
    """Receives the stored attributes, from which `PlanOperator` makes its kernel."""
