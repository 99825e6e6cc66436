from unittest.mock import patch

import pytest


@pytest.fixture(autouse=True)
def no_remedies():
    """Many of the packages' cases fail the verdict, and the search for a remedy changes no number."""
    with patch("qxflow.stages.remedy.find_remedy", return_value=None):
        yield
