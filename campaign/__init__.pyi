# The public names. `lazy_loader` reads this file, as do type checkers.
from .driver.background import start as start
from .driver.merging import merge as merge
from .driver.replaying import Replay as Replay
from .driver.replaying import replay as replay
from .driver.runner import run as run
from .errors import InputError as InputError
from .errors import RunError as RunError
from .spec import Spec as Spec
from .store.dataset import load as load
from .store.status import status as status
