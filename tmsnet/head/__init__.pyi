from ._coregistration import Coregistration as Coregistration
from ._coregistration import coregister as coregister
from ._forward import make_forward as make_forward
from ._head import Head as Head
from ._head import template_head as template_head
from ._options import HeadOptions as HeadOptions
