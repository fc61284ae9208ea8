# No channel code.
{}
