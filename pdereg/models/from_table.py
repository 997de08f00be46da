"""A table and a formula as the arguments of a fit, and the names that its result gets from them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pdereg.inputs.covariates import Encoded
from pdereg.models.specification import Specification
from pdereg.results.result import Result


class TableReading:
    """See `Model.fit_table`. It is collective. `arguments` are those of `Model.fit`."""

    def __init__(
        self,
        model: Specification,
        table: Any,
        formula: str,
        coords: Any = None,
        *,
        regions: str = "mean",
        context: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        from pdereg.formulas.table_arguments import table_arguments

        self._reading, self.arguments = table_arguments(
            model.domain,
            table,
            formula,
            coords=coords,
            kind=regions,
            context=context,
            options=options,
            leaves_constants_free=model.leaves_constants_free,
        )
        read = self._reading.formula
        if read.effects:
            self.arguments["covariates"] = Encoded(read.names, read.effects, self.arguments["covariates"])

    def named(self, result: Result) -> Result:
        """The same, which predicts from a table alone."""
        reading = self._reading
        return replace(
            result,
            encoder=reading.formula,
            roles=reading.roles,
            rasters=reading.rasters,
            typical=reading.typical,
            response=reading.response.label,
        )
