"""A pair of ETSI applications: one asks its site for keys, and the other redeems them at the other site."""

import math
from dataclasses import dataclass

KEY_BITS = (128, 136, 256, 256, 256, 512, 1024, 4096)
STOCK_KEY_BITS = 256


@dataclass(eq=False)
class Order:
    key_ids: list
    is_owed: bool  # nothing has happened that excuses the other site from handing these out


class Consumer:
    def __init__(self, issuer, redeemer, judge):
        self.issuer, self._redeemer, self._judge = issuer, redeemer, judge
        self.orders, self._spent = [], []
        self.stock_taken = 0  # at most, in the keys that the status counts

    def step(self, random):
        """One request. Some orders lie for a while, and some IDs are tried again, or at the wrong site."""
        draw = random.random()
        if draw < 0.15 and self._spent:
            key_id = random.choice(self._spent[-random.choice((5, 50, 5000)) :])
            random.choice((self._redeemer, self._redeemer, self.issuer)).dec_keys([key_id])
        elif draw < 0.55 and self.orders:
            self.redeem(random.choice(self.orders))
        elif len(self.orders) < 30:
            self.issue(random.choice((1, 1, 2, 5)), random.choice(KEY_BITS), self._judge.is_gentle)

    def issue(self, number, bits, is_owed):
        status, key_ids = self.issuer.enc_keys(number, bits)
        if status in (200, None):
            self.stock_taken += number * math.ceil(bits / STOCK_KEY_BITS)
        if key_ids:
            self.orders.append(Order(key_ids, is_owed))
            self._judge.count("ETSI keys issued", len(key_ids))
        return bool(key_ids)

    def redeem(self, order):
        status, key_ids = self._redeemer.dec_keys(order.key_ids)
        self._judge.count("ETSI keys redeemed", len(key_ids))
        if status is None:  # a key goes with its lost reply
            order.is_owed = False
        if status in (200, 400):
            text = f"lost: {self._redeemer.role} does not redeem {order.key_ids[0]}"
            self._judge.require(key_ids == order.key_ids or not order.is_owed, text)
            self.orders.remove(order)
            self._spent += order.key_ids[:5]

    def redeem_all(self):
        """With both nodes sound, and no batch open."""
        for order in list(self.orders):
            self.redeem(order)
        owed = [order.key_ids[0] for order in self.orders if order.is_owed]
        self._judge.require(not owed, f"lost: {self._redeemer.role} puts off {owed}")
        self.orders.clear()

    def excuse_all(self):
        for order in self.orders:
            order.is_owed = False
