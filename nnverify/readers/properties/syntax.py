"""The words and nested lists that a VNN-LIB file is made of."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from nnverify.errors import InputError, TooLargeError, quoted

MAX_NESTING = 200
_TOKEN = re.compile(r"""[()]|"[^"]*"|[^\s()\[]*\[[\d,\s]*\]|[^\s()]+""")  # a name and its indices are one word


@dataclass(slots=True)
class Node:
    """A word, or a list in parentheses."""

    line: int
    word: str
    items: list["Node"]

    def fault(self, text: str) -> InputError:
        return InputError(f"line {self.line}: {text}")

    @property
    def head(self) -> str:
        return self.items[0].word if self.items else ""


def _takes_indices(stack: list[Node]) -> bool:
    """Whether the last word is a name in an assertion. A declaration has its sizes as a word of their own."""
    return stack[0].head == "assert" and len(stack[-1].items) > 1 and stack[-1].items[-1].word.isidentifier()


def commands(text: str) -> Iterator[Node]:
    stack: list[Node] = []
    for number, line in enumerate(text.split("\n"), 1):
        for token in _TOKEN.findall(line.partition(";")[0]):
            if token == "(":
                stack.append(Node(number, "", []))
                if len(stack) > MAX_NESTING:
                    raise TooLargeError(f"line {number}: parentheses are nested past the limit of {MAX_NESTING}")
            elif not stack:
                if token == ")":
                    raise InputError(f"line {number}: unbalanced parentheses: ')' closes nothing")
                raise InputError(f"line {number}: {quoted(token)} is outside parentheses")
            elif token == "assert" and len(stack) > 1:
                raise stack[0].fault("unbalanced parentheses: this '(' is never closed")
            elif token.startswith("[") and _takes_indices(stack):
                stack[-1].items[-1].word += token
            elif token != ")":
                stack[-1].items.append(Node(number, token, []))
            elif len(stack) == 1:
                yield stack.pop()
            else:
                stack[-2].items.append(stack.pop())
    if stack:
        raise stack[0].fault("unbalanced parentheses: this '(' is never closed")
