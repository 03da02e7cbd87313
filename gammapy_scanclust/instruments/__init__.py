"""Readers for each instrument. All end in `base.InstrumentData`."""
