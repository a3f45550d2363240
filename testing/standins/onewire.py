"""The 1-Wire bus."""


class OneWire:
    def __init__(self, pin):
        self.pin = pin
