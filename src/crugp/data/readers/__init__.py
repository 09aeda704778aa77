"""One reader a format. Each gives a `crugp.data.field.Source`."""
