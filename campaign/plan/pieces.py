"""The unit of planned work."""

from typing import NamedTuple


class Piece(NamedTuple):
    """Trials `start` to `stop` of one design, each met by every one of `variants` in turn."""

    design: int
    variants: tuple[int, ...]
    start: int
    stop: int

    @property
    def runs(self) -> int:
        return len(self.variants) * (self.stop - self.start)

    def cut(self, runs: int) -> tuple[list["Piece"], list["Piece"]]:
        """The first so many runs, and the rest."""
        if runs == self.runs:
            return [self], []
        trials, extra = divmod(runs, len(self.variants))
        at = self.start + trials
        head, tail = [self._replace(stop=at)], [self._replace(start=at + bool(extra))]
        if extra:
            head.append(Piece(self.design, self.variants[:extra], at, at + 1))
            tail.insert(0, Piece(self.design, self.variants[extra:], at, at + 1))
        return [piece for piece in head if piece.runs], [piece for piece in tail if piece.runs]


def cut(pieces: list[Piece], runs: int) -> tuple[list[Piece], list[Piece]]:
    for k, piece in enumerate(pieces):
        if runs < piece.runs:
            head, tail = piece.cut(runs)
            return pieces[:k] + head, tail + pieces[k + 1 :]
        runs -= piece.runs
    return pieces, []
