"""The kinds of primitive, by name, that several readers know."""


def names(words: str) -> frozenset[str]:
    return frozenset(words.split())


# These only call a body. Those with a custom rule do so once nothing is to be differentiated or
# batched any more.
PLAIN_CALLS = names("closed_call jit remat2")
CUSTOM_CALLS = names("custom_jvp_call custom_vjp_call")
CALLS = PLAIN_CALLS | CUSTOM_CALLS
# These label a value, or say how it lies on the devices, and leave it as it is.
MARKS = names("copy name pvary reshard sharding_constraint")
# These move the entries of all their operands, to places that their settings give.
MOVES = names(
    "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose unstack"
)
# These move entries about or add them up, so that a result rises with each entry that it holds. Any
# further operands are indices or conditions.
GATHERING = MOVES | names(
    """add add_any convert_element_type copy cumsum dynamic_slice dynamic_update_slice gather
    reduce_sum scatter-add select_n"""
)
