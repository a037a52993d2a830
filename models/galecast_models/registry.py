"""Every intraday model, by the name that settings and commands use. To add one, write its file and list it here."""

from galecast_models.model import IntradayModel
from galecast_models.paper.bayes import BAYES, BAYES_NU
from galecast_models.paper.nr import NR
from galecast_models.paper.persistence import PERSISTENCE
from galecast_models.paper.rls import RLS
from galecast_models.paper.static import AR_L, AR_L_NU
from galecast_models.quantile.history_only import HISTORY_ONLY
from galecast_models.quantile.online_quantile import ONLINE_QUANTILE

MODELS: dict[str, IntradayModel] = {
    model.name: model for model in (PERSISTENCE, AR_L, AR_L_NU, RLS, NR, BAYES, BAYES_NU, HISTORY_ONLY, ONLINE_QUANTILE)
}
