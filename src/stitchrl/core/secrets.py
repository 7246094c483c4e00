"""Keeps the credentials of a URI out of everything that is printed or stored."""

import re

# Greedy up to the last @, since passwords hold @ and / more often than they should.
_USER_INFO = re.compile(r"(?<=://)(?!/)[^\s]*@")
_QUERY_SECRET = re.compile(r"(?i)([?&;][\w.-]*(?:pass|pwd|token|secret|key|sig|credential)[\w.-]*\\?=)[^&;\s'\"]+")


def redact(text: str) -> str:
    return _QUERY_SECRET.sub(r"\1hidden", _USER_INFO.sub("", text)) if "://" in text else text
