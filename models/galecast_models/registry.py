"""Every model, by the name that settings and commands use. To add one, write its file and list it here."""

from models.base import Model
from models.bayes import BAYES, BAYES_NU
from models.nr import NR
from models.online_quantile import ONLINE_QUANTILE
from models.persistence import PERSISTENCE
from models.rls import RLS
from models.static import AR_L, AR_L_NU

MODELS: dict[str, Model] = {
    model.name: model for model in (PERSISTENCE, AR_L, AR_L_NU, RLS, NR, BAYES, BAYES_NU, ONLINE_QUANTILE)
}
BASELINE = PERSISTENCE.name
