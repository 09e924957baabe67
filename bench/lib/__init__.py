# SPDX-License-Identifier: GPL-2.0-or-later
"""What the benchmarks share: a table on the terminal and a result file."""

from .report import Report, format_table

__all__ = ["Report", "format_table"]
