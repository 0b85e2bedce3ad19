"""The picture of a record. Its data are kept by column of the picture, so a long record takes no more memory."""
