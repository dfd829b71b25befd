"""The kinds of linear map beside a plain matrix."""
