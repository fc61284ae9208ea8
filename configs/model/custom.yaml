# A torch.nn.Module of your own. Add its arguments as +model.NAME=VALUE.
_target_: ???
