"""The words and nested lists that a VNN-LIB file is made of."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from nnverify.errors import InputError, TooLargeError, quoted

MAX_NESTING = 200
_INPUT_BOUND = r"\([<>]= X_\d+ [-+.\de]+\)"  # large files repeat a few of these millions of times
# A name and its indices are one word.
_TOKEN = re.compile(_INPUT_BOUND + r"""|[()]|"[^"]*"|[^\s()\[]*\[[\d,\s]*\]|[^\s()]+""")


@dataclass(slots=True)
class SyntaxNode:
    """A word, or a list in parentheses. Equal bounds on an input are one node, which keeps its `meaning`."""

    line: int
    word: str
    items: list["SyntaxNode"]
    meaning: Any = None

    def fault(self, text: str) -> InputError:
        return InputError(f"line {self.line}: {text}")

    @property
    def head(self) -> str:
        return self.items[0].word if self.items else ""


def _takes_indices(stack: list[SyntaxNode]) -> bool:
    """Return whether the last word is a name in an assertion. A declaration has its sizes as a word of their own."""
    return stack[0].head == "assert" and len(stack[-1].items) > 1 and stack[-1].items[-1].word.isidentifier()


def commands(text: str) -> Iterator[SyntaxNode]:
    """Yield each outermost list of the text."""
    stack: list[SyntaxNode] = []
    bounds = dict[str, SyntaxNode]()
    for number, line in enumerate(text.split("\n"), 1):
        for token in _TOKEN.findall(line.partition(";")[0]):
            if token in bounds and stack:
                stack[-1].items.append(bounds[token])
            elif token == "(":
                stack.append(SyntaxNode(number, "", []))
                if len(stack) > MAX_NESTING:
                    raise TooLargeError(f"line {number}: parentheses are nested past the limit of {MAX_NESTING}")
            elif not stack:
                if token == ")":
                    raise InputError(f"line {number}: unbalanced parentheses: ')' closes nothing")
                raise InputError(f"line {number}: {quoted(token)} is outside parentheses")
            elif token[0] == "(":
                bounds[token] = SyntaxNode(number, "", [SyntaxNode(number, word, []) for word in token[1:-1].split()])
                stack[-1].items.append(bounds[token])
            elif token == "assert" and len(stack) > 1:
                raise stack[0].fault("unbalanced parentheses: this '(' is never closed")
            elif token.startswith("[") and _takes_indices(stack):
                stack[-1].items[-1].word += token
            elif token != ")":
                stack[-1].items.append(SyntaxNode(number, token, []))
            elif len(stack) == 1:
                yield stack.pop()
            else:
                stack[-2].items.append(stack.pop())
    if stack:
        raise stack[0].fault("unbalanced parentheses: this '(' is never closed")
