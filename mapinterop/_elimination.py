"""Two names that pickles of `Queries` from earlier releases contain. Their objects are dropped on loading."""


class Plan:
    pass


class _Bucket:
    def __new__(cls, *fields: object) -> "_Bucket":
        return super().__new__(cls)
