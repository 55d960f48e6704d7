ABLATIONS = {"choice": None, "batches": None}
