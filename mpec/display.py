"""How results show themselves in a notebook."""


class Displayed:
    def _repr_html_(self) -> str:
        from mpec.report.page.notebook import html  # The engine works without the report.

        return html(self)
