read_panel=None
