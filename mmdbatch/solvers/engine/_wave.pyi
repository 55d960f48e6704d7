def build(*arrays_and_constants: object) -> None: ...  # compiled.py says which
