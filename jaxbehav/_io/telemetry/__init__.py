"""Animals outdoors: the exports of collars, their fixes, and the way from degrees to metres."""
