"""The errors behind an error. Libraries wrap the one that tells what happened in their own."""


def error_chain(error: BaseException) -> list[BaseException]:
    """Returns the error and all that led to it, with the innermost last."""
    chain = []
    link: BaseException | None = error
    while link is not None and link not in chain:
        chain.append(link)
        link = link.__cause__ or link.__context__
    return chain
