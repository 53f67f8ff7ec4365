"""Files as a host with reproducible builds serves them: one date for all, and a hash as ETag."""

import hashlib
import threading

from .copies import LAST_MONTH
from .origin import Resource
from .wire import Headers


def etag_of(body):
    return f'"{hashlib.sha1(body[:]).hexdigest()}"'


class HashedFile(Resource):
    """It is published at once, and has no lifetime unless the options give one."""

    def __init__(self, origin, path, body=None, **options):
        self._etags = {}  # of each version, by its number
        self._changing = threading.Lock()
        usual = {"cache_control": None, "modified": LAST_MONTH}
        super().__init__(origin, path, body, **{**usual, **options})
        origin.route(path, self)

    def change(self, body=None, size=None):
        with self._changing:
            super().change(body, size)
            number, body = self._version
            self.etag = self._etags[number] = etag_of(body)

    def _headers(self, number):
        """A response names the version that it sends, even if another is published meanwhile."""
        with self._changing:
            return Headers({"ETag": self._etags[number]}).over(super()._headers(number))
