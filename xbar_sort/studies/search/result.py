"""What `search_chips` returns."""

from pathlib import Path

from xbar_sort.io.output.folders import new_folder
from xbar_sort.studies.search.page import write_search
from xbar_sort.studies.search.record import SearchRecord


class SearchResult(SearchRecord):
    """The result of `search_chips`: a `SearchRecord` that can be saved."""

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the card, the tables, the plot and the page. With `overwrite`, it may replace an earlier output."""
        with new_folder(folder, overwrite, self.input_paths) as draft:
            write_search(self, draft)
